// Keys of the members that only this package uses. A plug-in's subclass cannot see those members in the types, so under
// plain names it could override one by accident. They are registered symbols because it may load its own copy of us.
export const HOOK_ENVIRONMENT: unique symbol = Symbol.for("git-packhorse.hookEnvironment");
export const INHERIT: unique symbol = Symbol.for("git-packhorse.inherit");
export const LOCATE: unique symbol = Symbol.for("git-packhorse.locate");
export const PERFORM: unique symbol = Symbol.for("git-packhorse.perform");
export const PUSH_THROUGH: unique symbol = Symbol.for("git-packhorse.pushThrough");
export const REVIEW: unique symbol = Symbol.for("git-packhorse.review");
export const USE_FILTER: unique symbol = Symbol.for("git-packhorse.useFilter");
