import { httpSettings, NOT_FOUND } from "../http/settings.js";
import { type SettingValues, setting } from "../settings.js";

export const githubSettings = {
  token: setting.text({
    description: "An access token. Without one, only public data can be read.",
    secret: true,
    env: "GITHUB_TOKEN",
  }),
  baseUrl: setting.url({
    description: "The API's address. GitHub Enterprise Server has https://HOST/api/v3.",
    default: "https://api.github.com",
    env: "GITHUB_API_URL",
  }),
  notFound: setting.choice(NOT_FOUND, {
    description: "What an unknown repository or owner gives. GitHub also calls unknown what the token may not see.",
    default: "error",
  }),
  ...httpSettings,
};

export type GithubSettings = SettingValues<typeof githubSettings>;
