import { Panel, formatCount } from "./panel.js";

const EVENT_ROWS = 100;
const PLOT_MILLISECONDS = 120_000;

/** The rows to show once an answer with the newest events has come. */
export const withNewest = (known, { rows, whole }) => (whole ? [...rows, ...known] : rows).slice(0, EVENT_ROWS);

/** Puts `received` in the viewer's time zone. The Swedish locale gives 2026-12-01 08:00:00. */
export const localized = (event) => ({ ...event, received: new Date(event.received).toLocaleString("sv") });

/** The newest events as they come, or else those of a span of time, page by page. */
export class Events extends Panel {
  rows = [];
  since = "";
  isPaused = false;
  last = null;
  rates = [];
  /** Where each page of a span starts, up to the one that is shown. */
  pageStarts = [""];
  hasLost = false;

  constructor(id) {
    super(id, 1000);
    this.find(".pause").addEventListener("click", () => this.setPaused(!this.isPaused));
    this.find(".previous").addEventListener("click", () => this.showPage(this.pageStarts.slice(0, -1)));
    this.find(".next").addEventListener("click", () => this.showPage([...this.pageStarts, this.since]));
    this.find(".live").addEventListener("click", () => {
      this.find(".from").value = "";
      this.find(".to").value = "";
      this.reset();
      this.reload();
    });
  }

  setPaused(isPaused) {
    this.isPaused = isPaused;
    this.find(".pause").setAttribute("aria-pressed", isPaused);
  }

  /** Returns the time in an input as RFC 3339, or "" if the input is empty. */
  timeIn(selector, extraMilliseconds = 0) {
    const time = new Date(this.find(selector).value).getTime() + extraMilliseconds;
    return Number.isNaN(time) ? "" : new Date(time).toISOString();
  }

  isSpan() {
    return Boolean(this.timeIn(".from") || this.timeIn(".to"));
  }

  reset() {
    this.since = "";
    this.rows = [];
    this.pageStarts = [""];
    this.hasLost = false;
    this.setPaused(false);
    this.element.classList.toggle("span", this.isSpan());
  }

  showPage(pageStarts) {
    this.pageStarts = pageStarts;
    this.since = pageStarts.at(-1);
    this.rows = [];
    this.find(".previous").disabled = true;
    this.find(".next").disabled = true;
    this.find(".rows").scrollTop = 0;
    this.reload();
  }

  parameters() {
    const filter = this.find("input[type=search]").value;
    // The input has whole minutes, and the span includes all of its last one.
    return { filter, since: this.since, from: this.timeIn(".from"), to: this.timeIn(".to", 59_999) };
  }

  /** A long search answers in parts, which may be empty. */
  isSearching() {
    return this.since !== "" && this.rows.length < EVENT_ROWS;
  }

  nextPollDelay() {
    if (!this.isSpan()) return this.pollInterval;
    return this.isSearching() ? 0 : null;
  }

  show(answer) {
    if (this.isSpan()) return this.showSpan(answer);
    this.since = answer.cursor;
    this.rows = withNewest(this.rows, answer);
    if (!this.isPaused) this.fill(this.rows.map(localized));
    this.plot(answer.published, performance.now());
  }

  showSpan({ rows, next, lost }) {
    this.since = next ?? "";
    this.rows.push(...rows);
    this.hasLost ||= lost;
    this.fill(this.rows.map(localized));
    this.setLoading(this.isSearching());
    const page = next || this.pageStarts.length > 1 ? `, page ${this.pageStarts.length}` : "";
    this.find(".summary").textContent = `${formatCount(this.rows.length)} found, oldest first${page}`;
    this.find(".problem").textContent = this.hasLost ? "Some events of that time are no longer kept." : "";
    this.find(".previous").disabled = this.pageStarts.length === 1;
    this.find(".next").disabled = !next || this.isSearching();
  }

  plot(published, now) {
    // A shorter step, as while someone types a filter, would make a spike of a few events.
    if (this.last && now - this.last.now < 900) return;
    if (this.last && published >= this.last.published) {
      this.rates.push({ at: now, rate: (1000 * (published - this.last.published)) / (now - this.last.now) });
    }
    this.last = { published, now };
    this.rates = this.rates.filter(({ at }) => now - at <= PLOT_MILLISECONDS);

    const peak = Math.max(1, ...this.rates.map(({ rate }) => rate));
    const points = this.rates.map(({ at, rate }) => [1200 * (1 - (now - at) / PLOT_MILLISECONDS), 100 * (1 - rate / peak)]);
    this.find("polyline").setAttribute("points", points.join(" "));
    this.find("polygon").setAttribute("points", [[points[0]?.[0] ?? 1200, 100], ...points, [1200, 100]].join(" "));
    this.find(".peak").textContent = `the top is ${formatCount(peak)} a second`;
    const rate = this.rates.length ? `${formatCount(this.rates.at(-1).rate)} a second, ` : "";
    this.find(".summary").textContent = `${rate}${formatCount(published)} in all`;
  }
}
