export const KIB = 1024
export const MIB = 1024 * KIB

/** Peers with different numbers do not work together. */
export const PROTOCOL_VERSION = 3

/** One input, one result, or all that a function captures. The slack leaves room for a 256 MiB Buffer's wrapping. */
export const MAX_VALUE_BYTES = 256 * MIB + 64 * KIB
/** A shard or run of results that was under its budget may still end with one full-size value. */
export const MAX_PAYLOAD_BYTES = MAX_VALUE_BYTES + 8 * MIB
export const MAX_HEADER_BYTES = MIB
export const MAX_HEADER_DEPTH = 16
/** Of a script's variables that stay behind. The names are part of a lease's header. */
export const MAX_VARIABLE_NAMES = 2048
/** Deeper parts of a value are encoded after it rather than inside it, so a long linked list needs no long stack. */
export const DEFER_VALUE_DEPTH = 64
/** For what cannot be put off that way, such as dates that are properties of dates. */
export const MAX_VALUE_DEPTH = 128

export const MAX_SHARD_INPUTS = 16_384
/** In one record of a queue's files, and so in a queue's shard. Also in one batch. */
export const MAX_RECORD_INPUTS = 8192
export const MAX_SHARD_BYTES = MIB
/** A batch is cut short past this. It is larger than a shard's limit, since a batch of images should stay whole. */
export const MAX_BATCH_BYTES = 64 * MIB
/** How much of a caller's inputs an owner holds before they are sent. */
export const READ_AHEAD_BYTES = 8 * MIB
export const MAX_SHARD_PARTS = 512
export const MAX_CONCURRENCY = 10_000
/** Long enough to hide the cost of a message, short enough to share a slot promptly. */
export const SHARD_TARGET_MS = 20
/** Toward the end of a job shards shrink, but not below what it takes to send one. */
export const SHORTEST_SHARD_MS = 2
/** Even a message's small cost adds up, so a map's shards grow to a part of the time that it has run, up to this. */
export const LONGEST_SHARD_MS = 300
/** Past this, a worker hands back the inputs of its shard that have not started. */
export const SHARD_BUDGET_MS = 60
/** Both are this much longer for a job with volumes, since each shard may end with a commit. */
export const shardTimeScale = ({ volumes, project }: { volumes?: unknown; project?: unknown }): number =>
  (volumes ?? project) ? 10 : 1

/** Smaller code rides with the lease, which saves a round trip. */
export const MAX_INLINE_CODE_BYTES = 128 * KIB
/** What a worker takes before it runs anything, which does not count against `funcRam`. */
export const WORKER_OVERHEAD_MB = 48
export const MAX_LOG_LINE_CHARS = MIB
/** How many calls may have their lines in one log. */
export const MAX_LOG_CALLS = 4096
export const MAX_CLAIM_SLOTS = 4096
/** An advert lists only the lowest open shards. That keeps it near 1 KB, and bounds how far a claim can jump ahead. */
export const MAX_ADVERT_SHARDS = 32
/** A queue's owner numbers its leases from its term times this, so their records outrank those of earlier owners. */
export const EPOCHS_PER_TERM = 2 ** 20
export const MAX_MEMBERS = 1024

/** Of one queue's detached jobs, the inputs that have no outcome yet. */
export const MAX_PENDING_INPUTS = 10_000_000
export const MAX_PENDING_JOBS = 10_000
/** A client holds a job's inputs until two nodes do. */
export const MAX_SPAWN_BYTES = 2048 * MIB
/** On one node. Also the most names that have ever been deployed. */
export const MAX_QUEUES = 4096

/** Each duration counts on the monotonic clock of the machine that acts on it. spec/leases.md relates them. */
export const TIMING = {
  advertEveryMs: 1000,
  /** For a map or pool that wants no further slot, or is under way. Each costs every node a signature to check. */
  settledAdvertEveryMs: 3000,
  advertTtlMs: 10_000,
  renewEveryMs: 1000,
  /** The owner reassigns the shards of a node that is silent for this long. */
  leaseMs: 10_000,
  /** A node stops the calls of a capped job this much before the owner may reuse their slots. */
  leaseMarginMs: 2000,
  /** How long a node whose stream closed has to reconnect or to show a sign of life in the DHT. */
  reconnectMs: 1400,
  /** After this much silence, either side turns to the DHT. */
  doubtMs: 3000,
  /** A queue's next owner needs fresh records. Other jobs need them only once they are cut off. */
  recordEveryMs: 5000,
  attachedRecordEveryMs: 30_000,
  cutOffRecordEveryMs: 400,
  /** How long one fresh DHT record keeps a lease alive. */
  vouchMs: 4000,
  /** A node keeps running calls for a silent owner, such as a sleeping laptop, this long. */
  silentOwnerGraceMs: 60_000,
  /** A closed stream more often means that the client is dead. */
  closedOwnerGraceMs: 20_000,
  /** Within that grace, another job may take the slots after this long. */
  orphanYieldMs: 5000,
  /** The backup of a queue takes over from an owner that is silent for this long, also in the DHT. */
  ownerSilenceMs: 9000,
  /** A node keeps the stream of a finished map this long, for the same owner's next job. */
  keptStreamMs: 2000,
  idleSlotMs: 1000,
  /** A job with `grow` asks for more machines once it has been short of slots this long. */
  growAfterMs: 2000,
  /** Jobs that cannot all have equal shares of a node take turns this long. */
  turnMs: 500,
  /** A call has this long to react to its abort signal before its worker is killed. */
  abortGraceMs: 500,
  /** A pool's worker is worth keeping, so a call that nobody waits for any more has longer to end. */
  withdrawGraceMs: 5000,
  /** How long `exit` may take. */
  exitGraceMs: 10_000
} as const
