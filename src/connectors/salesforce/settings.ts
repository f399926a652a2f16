import { z } from "zod";
import { httpSettings } from "../http/settings.js";
import { type SettingValues, setting } from "../settings.js";

export const salesforceSettings = {
  baseUrl: setting.url({
    description: "The org's own domain, such as https://acme.my.salesforce.com.",
    required: true,
    env: "SALESFORCE_URL",
  }),
  clientId: setting.text({ description: "The consumer key of an app in the org.", env: "SALESFORCE_CLIENT_ID" }),
  clientSecret: setting.text({
    description: "Its consumer secret, for the client-credentials grant.",
    secret: true,
    env: "SALESFORCE_CLIENT_SECRET",
  }),
  privateKey: setting.text({
    description: "Its RSA key as PEM text, for the JWT grant.",
    secret: true,
    env: "SALESFORCE_PRIVATE_KEY",
  }),
  // These two say whom the key signs for, so a client that sets them does not get the server's key.
  username: setting.text({ description: "The user of the JWT grant.", env: "SALESFORCE_USERNAME", address: true }),
  audience: setting.url({
    description: "The audience of the JWT grant. A sandbox has https://test.salesforce.com.",
    default: "https://login.salesforce.com",
  }),
  api_key: setting.text({ description: "An access token, sent as it is.", secret: true, env: "SALESFORCE_API_KEY" }),
  apiVersion: setting.integer({ description: "The version of the REST API.", default: 62, min: 31 }),
  objects: setting.json(z.array(z.string()).min(1), { description: "The objects to offer. By default, all." }),
  shortNames: setting.boolean({
    description: "Name a custom field without its __c, unless another field has that name.",
    default: false,
  }),
  numbers: setting.choice(["decimal", "double"], {
    description:
      "The type of number, currency and percent fields. A double holds values with more places than declared.",
    default: "decimal",
  }),
  schemaTtl: setting.duration({
    description: "How long the list of objects and their fields are kept.",
    default: "10m",
  }),
  ...httpSettings,
};

export type SalesforceSettings = SettingValues<typeof salesforceSettings>;
