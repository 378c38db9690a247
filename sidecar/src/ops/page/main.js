// Reads /status every second and shows it. Whatever a member says is written as text, never as markup.

import { draw } from "./picture.js";
import { count, duration, linkTone, percent, problems, size, tone, verdict, visible } from "./status.js";

/** @import { Link, Member, Status, Tone } from "./status.js" */

const PAUSE_MS = 1000;
const TIMEOUT_MS = 5000;
const HISTORY = 60;
const MOST_PROBLEMS = 8;

/** @type {{ time: number, operations: number }[]} */
const readings = [];

/** @type {(id: string) => HTMLElement} */
const part = (id) => /** @type {HTMLElement} */ (document.getElementById(id));

/** @type {(tag: string, classes: string, ...children: (Node | string)[]) => HTMLElement} */
function element(tag, classes, ...children) {
  const made = document.createElement(tag);
  made.className = classes;
  made.append(...children.map((child) => (typeof child === "string" ? visible(child) : child)));
  return made;
}

/**
 * Text that has not changed is left alone, so that it stays selected and is not read out again.
 * @type {(id: string, text: string) => void}
 */
function write(id, text) {
  if (part(id).textContent !== visible(text)) part(id).textContent = visible(text);
}

/** @type {(verdict: [string, Tone], lines: string[]) => void} */
function judge([word, tone], lines) {
  write("verdict", word);
  part("verdict").className = `pill ${tone}`;
  part("problems").className = tone;
  part("problems").hidden = lines.length === 0;
  part("problems").replaceChildren(...lines.slice(0, MOST_PROBLEMS).map((line) => element("li", "", line)));
}

/** @type {(status: Status, member: Member, index: number) => HTMLElement} */
function row(status, member, index) {
  const roles = [
    member.role,
    member.name === status.leader && "leader",
    member.name === status.decider && "decider",
    member.readOnly && "read-only",
  ];
  const state = member.progress === null ? member.state : `${member.state} ${percent(member.progress)}`;
  const agreement = member.agrees === null ? "not compared" : member.agrees ? "agrees" : "differs";
  const name = element("th", "", member.name);
  name.setAttribute("scope", "row");
  name.title = visible(member.name);
  const figures = [duration(member.lagMs), count(member.backlog), duration(member.clockSkewMs)];
  return element(
    "tr",
    "",
    name,
    element("td", "", member.role === "edge" ? "–" : member.address),
    element("td", "", roles.filter(Boolean).join(", ")),
    element("td", "", element("span", `pill ${tone(status, member)}`, state)),
    ...figures.map((text) => element("td", "number", index > 0 && member.direct ? text : "–")),
    element("td", "", index === 0 ? "this member" : member.direct ? agreement : "reached through a peer"),
  );
}

/** @type {(link: Link) => HTMLElement} */
function linkRow(link) {
  const name = element("th", "", link.name);
  name.setAttribute("scope", "row");
  return element(
    "tr",
    "",
    name,
    element("td", "", link.feed),
    element("td", "", element("span", `pill ${linkTone(link)}`, link.state)),
    element("td", "number", duration(link.lagMs)),
    element("td", "number", link.backlogKnown ? count(link.backlog) : "unknown"),
    element("td", "", link.lastSync?.time ?? "–"),
  );
}

/** @param {Status} status */
function showRate(status) {
  readings.push({ time: performance.now(), operations: status.hits + status.misses + status.writes });
  readings.splice(0, readings.length - HISTORY - 1);
  // A restart sets the counters back.
  const rates = readings.slice(1).map(({ time, operations }, index) => {
    return (1000 * Math.max(0, operations - readings[index].operations)) / (time - readings[index].time);
  });
  write("rate", rates.length > 0 ? count(rates[rates.length - 1]) : "–");
  if (rates.length < 2) return;
  const [top, step] = [1.1 * Math.max(1, ...rates), HISTORY / (rates.length - 1)];
  const line = rates.map((rate, index) => `${index * step} ${100 - (100 * rate) / top}`).join("L");
  part("line").setAttribute("d", `M${line}`);
  part("area").setAttribute("d", `M0 100L${line}V100Z`);
}

/**
 * The part of a hot edge's reads that needed no core member.
 * @param {Status} status
 * @param {number} reads
 */
function held(status, reads) {
  const part = Math.max(0, 1 - status.fetchWaits / reads);
  return reads > 0 ? `; ${(100 * part).toFixed(1)}% without a fetch` : "";
}

/** @param {Status} status */
function show(status) {
  const reads = status.hits + status.misses;
  const most = (/** @type {"lagMs" | "backlog"} */ field) =>
    Math.max(...status.members.map((member) => member[field]));
  document.title = visible(`${status.name} · ${status.cluster} · Covey`);
  const texts = {
    cluster: status.cluster,
    viewer: `As ${status.name} sees it. Core members Ready: ${status.coresReady} of ${status.coresExpected}`,
    entries: count(status.entries),
    digest: status.copy === "hot" ? "held by this hot edge" : `digest ${status.digest}`,
    ratio: reads > 0 ? `${((100 * status.hits) / reads).toFixed(1)}%` : "–",
    reads: `of ${count(reads)} reads here${status.copy === "hot" ? held(status, reads) : ""}`,
    memory: size(status.memoryBytes),
    limit: `of ${size(status.maxMemoryBytes)}`,
    lag: duration(most("lagMs")),
    backlog: `backlog ${count(most("backlog"))}`,
    version: `Covey ${status.version}`,
  };
  for (const [id, text] of Object.entries(texts)) write(id, text);
  part("fill").setAttribute("value", String(status.memoryBytes / status.maxMemoryBytes));
  part("rows").replaceChildren(...status.members.map((member, index) => row(status, member, index)));
  part("linked").hidden = !status.links;
  part("link-rows").replaceChildren(...(status.links ?? []).map(linkRow));
  judge(verdict(status), problems(status));
  draw(part("picture"), status);
  showRate(status);
}

async function refresh() {
  try {
    const response = await fetch("status", { cache: "no-store", signal: AbortSignal.timeout(TIMEOUT_MS) });
    const answer = await response.json();
    document.body.classList.toggle("stale", !response.ok);
    if (response.ok) show(answer);
    else judge(["Not Ready", "busy"], [String(answer.detail)]);
  } catch {
    document.body.classList.add("stale");
    judge(["No answer", "bad"], ["The member does not answer. These are its last figures."]);
  }
}

for (;;) {
  if (!document.hidden && /** @type {HTMLInputElement} */ (part("live")).checked) await refresh();
  await new Promise((resume) => setTimeout(resume, PAUSE_MS));
}
