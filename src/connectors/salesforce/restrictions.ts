// The objects that a plain query does not read whole. Their descriptions do not say so.

interface Restriction {
  /** Salesforce refuses a query that has `=` or IN on none of these fields. */
  readonly needs: readonly string[];
  /** The fields of `needs` that take `=` alone. */
  readonly single?: readonly string[];
}

const MEMBER_KEYS = ["ParentContentFolderId", "ChildRecordId", "Id"];
const RESTRICTIONS = new Map<string, Restriction>([
  ["ContentDocumentLink", { needs: ["ContentDocumentId", "LinkedEntityId", "Id"] }],
  ["ContentFolderItem", { needs: ["ParentContentFolderId", "Id"] }],
  ["ContentFolderMember", { needs: MEMBER_KEYS, single: MEMBER_KEYS }],
  ["ContentHubItem", { needs: ["ContentHubRepositoryId", "ExternalId", "Id"] }],
  ["IdeaComment", { needs: ["IdeaId", "CommunityId", "Id"], single: ["CommunityId"] }],
  ["Vote", { needs: ["ParentId", "Id"], single: ["ParentId"] }],
]);

/** A file that is shared only with a record is left out unless it is asked for by one of these. */
const FILE_KEYS = new Map([
  ["ContentDocument", ["Id"]],
  ["ContentVersion", ["ContentDocumentId", "Id"]],
]);

/** These need a filter too, and Salesforce's own error names its fields, which differ between versions. */
const FILTERED = new Set([
  "AppTabMember",
  "ColorDefinition",
  "EntityParticle",
  "FieldDefinition",
  "FlowVariableView",
  "FlowVersionView",
  "IconDefinition",
  "OwnerChangeOptionInfo",
  "PicklistValueInfo",
  "RelationshipDomain",
  "RelationshipInfo",
  "SearchLayout",
  "SiteDetail",
  "UserEntityAccess",
  "UserFieldAccess",
]);

const ARCHIVED = ["Task", "Event", "TaskRelation", "EventRelation", "ContentDocument"];

/** Whether only `queryAll` has all of its records. That resource gives deleted ones too. */
export function hasArchive(object: string, fields: object): boolean {
  return ARCHIVED.includes(object) || (Object.hasOwn(fields, "IsArchived") && Object.hasOwn(fields, "IsDeleted"));
}

/** Whether a join is right only if its keys are sent. */
export const needsKeys = (object: string) => RESTRICTIONS.has(object) || FILE_KEYS.has(object) || FILTERED.has(object);

export const takesOneKey = (object: string, field: string) =>
  RESTRICTIONS.get(object)?.single?.includes(field) ?? false;

/** `where` is the table kit's, in which a field without a condition is undefined or an empty object. */
export function meetsRestriction(object: string, where: Readonly<Record<string, unknown>>): boolean {
  return RESTRICTIONS.get(object)?.needs.some((field) => Object.keys(where[field] ?? {}).length > 0) ?? true;
}

export function describeRestriction(object: string): string | undefined {
  const needs = RESTRICTIONS.get(object)?.needs;
  return needs && `Salesforce needs a value for ${needs.slice(0, -1).join(", ")} or ${needs.at(-1)}`;
}

/** The list to keep if only one can be sent: the first that the object needs, or else the first. */
export function drivingList<List extends { field: string }>(object: string, lists: readonly List[]): List | undefined {
  const needs = RESTRICTIONS.get(object)?.needs ?? FILE_KEYS.get(object);
  return lists.find(({ field }) => needs?.includes(field)) ?? lists[0];
}
