/** Tells the operator. `about` names what the message concerns, such as `{ connector: "crm" }`, for a log's fields. */
export type Warn = (message: string, about?: Readonly<Record<string, string | number>>) => void;
