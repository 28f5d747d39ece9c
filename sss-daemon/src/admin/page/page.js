// Users' text reaches the page only through textContent and title, so it stays text.

const EVENT_ROWS = 100;
const PLOT_MILLISECONDS = 120_000;
// Control characters, and the marks that would reorder the text around them.
const HAZARDS = /[\p{Cc}\u061c\u200e\u200f\u2028-\u202e\u2066-\u2069]/gu;

const grouped = (number) => Math.round(number).toLocaleString("en");
const printable = (text) => text.replace(HAZARDS, (hazard) => `\\u{${hazard.codePointAt(0).toString(16)}}`);

/** A part of the page that asks one route again and again, and at once when its controls change. */
class Panel {
  #timer;
  #round = 0;

  constructor(id, pause) {
    this.element = document.getElementById(id);
    this.pause = pause;
    this.find("input")?.addEventListener("input", () => {
      this.reset();
      this.refresh(150);
    });
  }

  find(selector) {
    return this.element.querySelector(selector);
  }

  parameters() {
    return {};
  }

  /** An answer that is still on its way was for the old controls, and is dropped. */
  refresh(delay = 0) {
    const round = ++this.#round;
    clearTimeout(this.#timer);
    this.#timer = setTimeout(async () => {
      const outcome = document.hidden ? null : await this.#ask();
      if (round !== this.#round) return;
      if (outcome) {
        this.element.classList.toggle("stale", !outcome.answer);
        this.find(".problem").textContent = outcome.problem ?? "";
        if (outcome.answer) this.show(outcome.answer);
      }
      this.refresh(this.pause);
    }, delay);
  }

  async #ask() {
    try {
      const url = `api/${this.element.id}?${new URLSearchParams(this.parameters())}`;
      const response = await fetch(url, { signal: AbortSignal.timeout(30_000) });
      return response.ok ? { answer: await response.json() } : { problem: await response.text() };
    } catch {
      return { problem: "The daemon does not answer. Trying again…" };
    }
  }

  /** Changes only the cells that differ, so that text which someone has selected stays selected. */
  fill(rows, isAlarming = () => false) {
    const body = this.find("tbody");
    const headings = [...this.element.querySelectorAll("th")];
    while (body.rows.length > rows.length) body.deleteRow(-1);
    rows.forEach((row, number) => {
      const line = body.rows[number] ?? body.insertRow();
      headings.forEach(({ dataset: { field }, className }, column) => {
        const cell = line.cells[column] ?? line.insertCell();
        const text = printable(row[field] ?? "");
        if (cell.textContent !== text) cell.textContent = cell.title = text;
        cell.className = isAlarming(row, field) ? `${className} alarm` : className;
      });
    });
  }
}

class Daemon extends Panel {
  show({ name, version, fault, role, leader }) {
    const standing = role === "leader" ? ", which leads" : role ? `, which follows ${printable(leader ?? "nobody")}` : "";
    this.find(".summary").textContent = `from ${name} ${version} at ${location.host}${standing}`;
    this.find(".problem").textContent = fault ? `It refuses changes: ${fault}` : "";
  }
}

class Table extends Panel {
  page = 0;

  constructor(id, derive, isAlarming) {
    super(id, 2000);
    Object.assign(this, { derive, isAlarming });
    for (const [button, step] of [[".previous", -1], [".next", 1]]) {
      this.find(button).addEventListener("click", () => {
        this.page = Math.max(0, this.page + step);
        this.find(".rows").scrollTop = 0;
        this.refresh();
      });
    }
  }

  reset() {
    this.page = 0;
  }

  parameters() {
    return { filter: this.find("input").value, page: this.page };
  }

  show({ total, matching, page, pages, rows }) {
    this.page = page;
    const count = matching === total ? grouped(total) : `${grouped(matching)} of ${grouped(total)}`;
    this.find(".summary").textContent = pages > 1 ? `${count}, page ${page + 1} of ${grouped(pages)}` : count;
    this.find(".previous").disabled = page === 0;
    this.find(".next").disabled = page + 1 === pages;
    this.fill(rows.map((row) => ({ ...row, ...this.derive(row) })), this.isAlarming);
  }
}

class Events extends Panel {
  rows = [];
  since = "";
  isPaused = false;
  last = null;
  rates = [];

  constructor(id) {
    super(id, 1000);
    this.find(".pause").addEventListener("click", () => this.setPaused(!this.isPaused));
  }

  setPaused(isPaused) {
    this.isPaused = isPaused;
    this.find(".pause").setAttribute("aria-pressed", isPaused);
  }

  reset() {
    this.since = "";
    this.setPaused(false);
  }

  parameters() {
    return { filter: this.find("input").value, since: this.since };
  }

  show({ rows, cursor, published, whole }) {
    this.since = cursor;
    this.rows = (whole ? [...rows, ...this.rows] : rows).slice(0, EVENT_ROWS);
    if (!this.isPaused) this.fill(this.rows);
    this.plot(published, performance.now());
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
    this.find(".peak").textContent = `the top is ${grouped(peak)} a second`;
    const rate = this.rates.length ? `${grouped(this.rates.at(-1).rate)} a second, ` : "";
    this.find(".summary").textContent = `${rate}${grouped(published)} in all`;
  }
}

function lease({ ttl, left }) {
  if (!ttl) return { lease: "none" };
  return { lease: left === undefined ? `${ttl} s` : `${left} of ${ttl} s left` };
}

function wants({ component, msg, data }) {
  return { wants: [component, msg, data].join(" / ") };
}

// Holders renew after a third of the term, so one with less than a third left has missed a renewal.
const isRunningOut = ({ ttl, left }, field) => field === "lease" && left < ttl / 3;
const isStuck = ({ lag, failures }, field) => ["lag", "failures"].includes(field) && lag > 0 && failures > 0;

const panels = [
  new Daemon("daemon", 5000),
  new Table("locations", lease, isRunningOut),
  new Table("subscriptions", wants, isStuck),
  new Events("events"),
];
panels.forEach((panel) => panel.refresh());
