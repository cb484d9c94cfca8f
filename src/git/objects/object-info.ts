export type ObjectType = "commit" | "tree" | "blob" | "tag";

export interface ObjectInfo {
  readonly id: string;
  readonly type: ObjectType;
  /** What a chain of tags ends in; the object itself if it is no tag. */
  readonly peeledId: string;
  readonly peeledType: ObjectType;
}
