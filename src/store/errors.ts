import { ErrorCode, RpcError } from "../protocol/errors.js";

/** The trigger was dropped or replaced. */
export class TriggerGone extends RpcError {
  constructor() {
    super(ErrorCode.trigger, "the trigger is no longer in the store");
  }
}

/** Another server has made a trigger of this name. */
export class NameTaken extends RpcError {
  constructor() {
    super(ErrorCode.trigger, "another server has just made a trigger of this name");
  }
}

/** The poll's epoch is over: a later poll job has replaced it. Nothing was written. */
export class Superseded extends RpcError {
  constructor() {
    super(ErrorCode.store, "the poll was given up for a later one");
  }
}

/** The stored baseline is not the one that a poll compared with. Nothing was written. */
export class StaleBaseline extends RpcError {
  constructor() {
    super(ErrorCode.store, "the stored baseline changed during the poll; the next poll starts from the stored one");
  }
}
