import { localized, withNewest } from "./events.js";
import { isLocationAlarming, lease } from "./locations.js";
import { Panel, formatCount, printable } from "./panel.js";

/** Up to this many cells, each shows its host's name. */
const NAMED_CELLS = 100;
/** Above this many cells, they are drawn as small as possible. */
const ROOMY_CELLS = 2000;
const STATE_WORDS = {
  up: "up",
  down: "with a location down",
  "reported-down": "last reported down",
  reported: "last reported otherwise",
  maintenance: "in maintenance",
};

/** A cell for each host. Only one is a stop for the Tab key, and the arrow keys go on from there. */
export class ClusterMap extends Panel {
  only = "";
  cells = [];

  constructor(id, details) {
    super(id, 3000);
    this.details = details;
    this.grid = this.find(".map");
    this.grid.addEventListener("click", ({ target }) => {
      if (target.dataset.host) this.choose(target);
    });
    this.grid.addEventListener("keydown", (event) => this.move(event));
    details.find(".close").addEventListener("click", () => {
      details.close();
      this.markChosen();
      this.grid.querySelector("[tabindex='0']")?.focus();
    });
    for (const key of this.element.querySelectorAll(".legend button")) {
      key.addEventListener("click", () => {
        this.only = this.only === key.dataset.state ? "" : key.dataset.state;
        this.reload();
      });
    }
  }

  parameters() {
    return { filter: this.find("input").value, state: this.only };
  }

  show({ total, counts, cells, leftOut, problem }) {
    const count = cells.length === total ? formatCount(total) : `${formatCount(cells.length)} of ${formatCount(total)}`;
    this.find(".summary").textContent = leftOut ? `${count}; filter to see the rest` : count;
    this.find(".problem").textContent = printable(problem ?? "");
    for (const key of this.element.querySelectorAll(".legend button")) {
      const { state } = key.dataset;
      key.querySelector("span").textContent = `${formatCount(counts[state] ?? 0)} ${STATE_WORDS[state]}`;
      key.setAttribute("aria-pressed", state === this.only);
    }
    this.draw(cells);
  }

  /** Touches only the cells that differ, since there may be thousands. */
  draw(cells) {
    const size = cells.length <= NAMED_CELLS ? "named" : cells.length <= ROOMY_CELLS ? "roomy" : "dense";
    this.grid.dataset.size = size;
    while (this.cells.length > cells.length) this.cells.pop().remove();
    cells.forEach(([host, state], index) => {
      const cell = (this.cells[index] ??= this.addCell());
      if (cell.dataset.host === host && cell.dataset.state === state) return;
      Object.assign(cell.dataset, { host, state });
      cell.textContent = printable(host);
      cell.title = cell.ariaLabel = `${printable(host)}: ${STATE_WORDS[state]}`;
    });
    if (this.cells.length && !this.grid.querySelector("[tabindex='0']")) this.cells[0].tabIndex = 0;
    this.markChosen();
  }

  addCell() {
    const cell = document.createElement("button");
    cell.tabIndex = -1;
    return this.grid.appendChild(cell);
  }

  choose(cell) {
    this.focus(cell);
    this.details.open(cell.dataset.host);
    this.markChosen();
  }

  markChosen() {
    this.grid.querySelector("[aria-current]")?.removeAttribute("aria-current");
    this.cells.find((cell) => cell.dataset.host === this.details.name)?.setAttribute("aria-current", true);
  }

  focus(cell) {
    this.grid.querySelector("[tabindex='0']").tabIndex = -1;
    cell.tabIndex = 0;
    cell.focus();
  }

  move(event) {
    const columns = getComputedStyle(this.grid).gridTemplateColumns.split(" ").length;
    const step = { ArrowLeft: -1, ArrowRight: 1, ArrowUp: -columns, ArrowDown: columns }[event.key];
    const next = this.cells[this.cells.indexOf(event.target) + step];
    if (!next) return;
    event.preventDefault();
    this.focus(next);
  }
}

/** The locations and the recent events of the host that was clicked. */
export class Host extends Panel {
  name = null;

  constructor(id) {
    super(id, 3000);
  }

  open(name) {
    this.name = name;
    this.since = "";
    this.events = [];
    this.find("h2").textContent = printable(name);
    this.draw({ state: null, reasons: [], locations: [] });
    this.element.hidden = false;
    this.element.scrollIntoView({ block: "nearest" });
    this.reload();
  }

  close() {
    this.stop();
    this.name = null;
    this.element.hidden = true;
  }

  parameters() {
    return { name: this.name, since: this.since };
  }

  show({ host, events, problem }) {
    if (events) {
      this.since = events.cursor;
      this.events = withNewest(this.events, events);
    }
    this.find(".problem").textContent = printable(problem ?? "");
    this.draw(host);
  }

  draw({ state, reasons, locations }) {
    this.find(".summary").textContent = printable(reasons.length ? reasons.join("; ") : (STATE_WORDS[state] ?? ""));
    const [locationTable, eventTable] = this.element.querySelectorAll("table");
    this.fill(locations.map((row) => ({ ...row, ...lease(row) })), isLocationAlarming, locationTable);
    this.fill(this.events.map(localized), undefined, eventTable);
  }
}
