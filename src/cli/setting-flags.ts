import { Option } from "commander";
import { messageOf } from "../protocol/errors.js";
import { type ServerSetting, type Settings, settingsFromCommand } from "../server/config/settings.js";
import { type Command, UsageError } from "./usage.js";

const PRECEDENCE = `
Each flag is also a variable (--data-dir is TRIGGERWARE_DATA_DIR) and a key of the
configuration file. A flag wins over its variable, and both over the file.`;

/** Gives `command` a flag for each of `settings`. `action` gets the checked values of the flags and the variables. */
export function withSettingFlags(
  command: Command,
  settings: readonly ServerSetting[],
  action: (settings: Settings) => Promise<void>,
): Command {
  const options = settings.map(optionFor);
  for (const option of options) command.addOption(option);
  return command.addHelpText("after", PRECEDENCE).action(() => {
    const flags = options.map((option) => [option.name(), command.getOptionValue(option.attributeName())]);
    return action(checked(Object.fromEntries(flags)));
  });
}

function optionFor({ name, placeholder, description, list }: ServerSetting): Option {
  const option = new Option(placeholder ? `--${name} <${placeholder}>` : `--${name}`, description);
  return list ? option.argParser((value, earlier: string[] = []) => [...earlier, value]) : option;
}

function checked(flags: Record<string, unknown>): Settings {
  try {
    return settingsFromCommand(flags, process.env);
  } catch (error) {
    throw new UsageError(messageOf(error));
  }
}
