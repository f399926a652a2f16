import { httpSettings } from "../http/settings.js";
import { type SettingValues, setting } from "../settings.js";

export const zendeskSettings = {
  subdomain: setting.text({ description: "The account: acme for acme.zendesk.com.", env: "ZENDESK_SUBDOMAIN" }),
  baseUrl: setting.url({ description: "The account's address. It overrides subdomain.", env: "ZENDESK_URL" }),
  clientId: setting.text({ description: "The identifier of an OAuth client.", env: "ZENDESK_CLIENT_ID" }),
  clientSecret: setting.text({
    description: "Its secret, for the client-credentials grant.",
    secret: true,
    env: "ZENDESK_CLIENT_SECRET",
  }),
  scope: setting.text({ description: "The scope that the grant asks for.", default: "read" }),
  token: setting.text({ description: "An OAuth access token, sent as it is.", secret: true, env: "ZENDESK_TOKEN" }),
  // An API token signs in as any user, so a client that names one does not get the server's token.
  email: setting.text({ description: "The user of an API token.", env: "ZENDESK_EMAIL", address: true }),
  apiToken: setting.text({
    description: "An API token. Zendesk stops taking them on 2027-04-30.",
    secret: true,
    env: "ZENDESK_API_TOKEN",
  }),
  exportEvery: setting.duration({
    description: "How often at most the export of tickets is asked for news.",
    default: "1m",
  }),
  ...httpSettings,
};

export type ZendeskSettings = SettingValues<typeof zendeskSettings>;
