import { LIMITS, type Limits } from "../service/limits.js";
import type { Settings } from "./config/settings.js";

export function limitsOf(settings: Settings): Limits {
  return {
    connections: settings.maxConnections ?? LIMITS.connections,
    messageBytes: settings.maxMessageSize ?? LIMITS.messageBytes,
    messageDepth: settings.maxJsonDepth ?? LIMITS.messageDepth,
    requests: settings.maxRequests ?? LIMITS.requests,
    handles: settings.maxHandles ?? LIMITS.handles,
    unreadBytes: settings.maxUnread ?? LIMITS.unreadBytes,
    querySeconds: settings.maxQueryTime ?? LIMITS.querySeconds,
    idleResultSeconds: settings.idleResultTimeout ?? LIMITS.idleResultSeconds,
    slowReaderSeconds: settings.slowReaderTimeout ?? LIMITS.slowReaderSeconds,
    minPeriodSeconds: settings.minPeriod ?? LIMITS.minPeriodSeconds,
  };
}
