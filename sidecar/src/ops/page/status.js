// What /status says, and what it means.

/**
 * @typedef {object} Member
 * @property {string} name
 * @property {string} address
 * @property {"core" | "edge"} role
 * @property {boolean} readOnly
 * @property {string} state
 * @property {boolean} direct
 * @property {string[]} reaches
 * @property {number} backlog
 * @property {number} lagMs
 * @property {number} clockSkewMs
 * @property {boolean | null} agrees
 * @property {number | null} progress
 *
 * @typedef {object} Link
 * @property {string} name
 * @property {string} feed
 * @property {string} state
 * @property {string | null} error
 * @property {number} lagMs
 * @property {number} backlog
 * @property {boolean} backlogKnown
 * @property {{ time: string, refused: number } | null} lastSync
 *
 * @typedef {object} Status
 * @property {string} name
 * @property {string} cluster
 * @property {string} state
 * @property {string} version
 * @property {string} digest
 * @property {string | null} leader
 * @property {string | null} decider
 * @property {number | null} deciderMissingMs
 * @property {string | null} waitingFor
 * @property {string | null} diskError
 * @property {number} coresExpected
 * @property {number} coresReady
 * @property {number} entries
 * @property {number} memoryBytes
 * @property {number} maxMemoryBytes
 * @property {number} maxClockSkewMs
 * @property {"full" | "hot"} copy
 * @property {number} fetchWaits
 * @property {number} hits
 * @property {number} misses
 * @property {number} writes
 * @property {Member[]} members this member first
 * @property {{ name: string, address: string, missingMs: number }[]} missing
 * @property {number | null} staleMs
 * @property {{ refused: boolean }} config
 * @property {Link[]} [links]
 * @property {{ name: string, suspended: boolean }[]} [feeds]
 *
 * @typedef {"good" | "busy" | "bad"} Tone
 */

const NOTABLE_LAG_MS = 1000;
const ELECTION_MS = 3000;
/** A quiet source tells its time once a second, and its clock is another cache's. */
const NOTABLE_LINK_LAG_MS = 10_000;

/** @type {(number: number) => string} */
export const count = (number) => Math.round(number).toLocaleString("en");

/** @type {(part: number) => string} */
export const percent = (part) => `${Math.floor(100 * part)}%`;

/** @type {(millis: number) => string} */
export const duration = (millis) =>
  Math.abs(millis) < 1000 ? `${millis} ms` : `${(millis / 1000).toFixed(1)} s`;

/** @param {number} bytes */
export function size(bytes) {
  const power = Math.min(4, Math.floor(Math.log2(Math.max(bytes, 1)) / 10));
  return `${Number((bytes / 1024 ** power).toFixed(1))} ${["B", "KiB", "MiB", "GiB", "TiB"][power]}`;
}

/**
 * Spells out the characters that are invisible, or that would reorder the text around a name.
 * @type {(text: string) => string}
 */
export const visible = (text) =>
  text.replace(/[\p{Cc}\p{Cf}]/gu, (character) => `\\u{${character.codePointAt(0)?.toString(16)}}`);

/** @type {(status: Status, member: Member) => boolean} */
const isSkewed = (status, member) => Math.abs(member.clockSkewMs) > status.maxClockSkewMs;

/** @type {(member: Member) => boolean} */
const isInMesh = (member) => member.role === "core" && !member.readOnly;

/** @type {(member: Member) => boolean} */
const differs = (member) => member.state === "ready" && member.agrees === false;

/**
 * Writable core members are all connected with each other, unless the network forbids it.
 * @type {(status: Status, member: Member) => boolean}
 */
const isCutOff = ({ members: [self] }, member) => !member.direct && isInMesh(self) && isInMesh(member);

/** @type {(status: Status, member: Member) => Tone} */
export function tone(status, member) {
  if ((status.state === "ready" && differs(member)) || isSkewed(status, member)) return "bad";
  if (isCutOff(status, member)) return "busy";
  return member.state === "ready" && member.lagMs < NOTABLE_LAG_MS ? "good" : "busy";
}

/** @param {Status} status */
export function missingCores(status) {
  return Math.max(0, status.coresExpected - status.members.filter(isInMesh).length);
}

/** @type {(link: Link) => [Tone, string] | null} */
function linkTrouble({ name, state, error, lagMs, backlog, lastSync }) {
  if (state === "suspended") return ["bad", `The link ${name} is suspended.`];
  if (state === "connecting" && error) return ["bad", `The link ${name} is down: ${error}.`];
  if (lastSync?.refused) return ["bad", `The link ${name} refused ${count(lastSync.refused)} entries.`];
  if (state === "connecting") return ["busy", `The link ${name} is connecting.`];
  if (!lastSync && state === "syncing") return ["busy", `The link ${name} is in its first sync.`];
  if (backlog > 0 && lagMs >= NOTABLE_LINK_LAG_MS) {
    return ["busy", `The link ${name} is ${duration(lagMs)} behind.`];
  }
  return null;
}

/** @type {(link: Link) => Tone} */
export const linkTone = (link) => linkTrouble(link)?.[0] ?? "good";

/**
 * What is wrong apart from the members.
 * @param {Status} status
 */
function troubles(status) {
  /** @type {[Tone, string][]} */
  const found = [];
  if (status.diskError) found.push(["bad", `The disk cannot be written: ${status.diskError}.`]);
  if (status.staleMs !== null) {
    found.push(["bad", `Reads may be stale: no majority has been in touch for ${duration(status.staleMs)}.`]);
  }
  if (status.deciderMissingMs !== null && status.deciderMissingMs >= ELECTION_MS) {
    const span = duration(status.deciderMissingMs);
    found.push(["bad", `Atomic writes may fail: this member has heard no decider for ${span}.`]);
  }
  if (status.config.refused) {
    found.push(["bad", "The file of settings has changed and cannot be used. The log says why."]);
  }
  found.push(...(status.links ?? []).map(linkTrouble).filter((trouble) => trouble !== null));
  for (const feed of status.feeds ?? []) {
    if (feed.suspended) found.push(["bad", `The feed ${feed.name} is suspended.`]);
  }
  return found;
}

/**
 * What is wrong, in words.
 * @param {Status} status
 */
export function problems(status) {
  const found = [];
  if (status.waitingFor) found.push(`This member is waiting for ${status.waitingFor}.`);
  if (missingCores(status) > 0) {
    found.push(`Core members out of reach: ${missingCores(status)} of ${status.coresExpected}.`);
  }
  for (const { name, address, missingMs } of status.missing) {
    found.push(`${name} (${address}) has been missing for ${duration(missingMs)}.`);
  }
  found.push(...troubles(status).map(([, words]) => words));
  for (const member of status.members) {
    if (isSkewed(status, member)) {
      found.push(`The clock of ${member.name} is off by ${duration(member.clockSkewMs)}.`);
    } else if (status.state === "ready" && differs(member)) {
      found.push(`${member.name} holds other entries than this member.`);
    } else if (isCutOff(status, member)) {
      found.push(`${member.name} is reached only through a peer.`);
    } else if (member.state === "ready" && member.lagMs >= NOTABLE_LAG_MS) {
      found.push(`${member.name} is ${duration(member.lagMs)} behind.`);
    }
  }
  return found;
}

/** @type {(status: Status) => [string, Tone]} */
export function verdict(status) {
  const tones = status.members.map((member) => tone(status, member));
  tones.push(...troubles(status).map(([tone]) => tone));
  if (status.state !== "ready") return [`Not Ready: ${status.state}`, "busy"];
  if (missingCores(status) > 0 || tones.includes("bad")) return ["Degraded", "bad"];
  return tones.includes("busy") ? ["Catching up", "busy"] : ["Healthy", "good"];
}
