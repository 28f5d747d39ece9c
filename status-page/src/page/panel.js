// Users' text reaches the page only through textContent, title and aria-label, so it stays text.

// Control characters, and the marks that would reorder the text around them.
const HAZARDS = /[\p{Cc}\u061c\u200e\u200f\u2028-\u202e\u2066-\u2069]/gu;

export const formatCount = (number) => Math.round(number).toLocaleString("en");
export const printable = (text) => text.replace(HAZARDS, (hazard) => `\\u{${hazard.codePointAt(0).toString(16)}}`);

/**
 * A section of the page that polls the route `api/ID`, and asks at once when its controls change.
 * A subclass gives the query in `parameters()`, and draws the answer in `show(answer)`.
 */
export class Panel {
  #timer;
  #round = 0;

  constructor(id, pollInterval) {
    this.element = document.getElementById(id);
    this.pollInterval = pollInterval;
    for (const input of this.element.querySelectorAll("input")) {
      input.addEventListener("input", () => {
        this.reset();
        this.reload(150);
      });
    }
  }

  find(selector) {
    return this.element.querySelector(selector);
  }

  reset() {}

  parameters() {
    return {};
  }

  /** Returns the milliseconds until the next request, or null to stop polling. */
  nextPollDelay() {
    return this.pollInterval;
  }

  /** Starts a new request, and shows "Loading…" until the answer arrives. */
  reload(delay = 0) {
    this.setLoading(true);
    this.#refresh(delay);
  }

  /** Stops polling, and drops any answer that is still on its way. Returns the new round. */
  stop() {
    clearTimeout(this.#timer);
    return ++this.#round;
  }

  setLoading(isLoading) {
    this.element.setAttribute("aria-busy", isLoading);
    this.find(".loading").textContent = isLoading ? "Loading…" : "";
  }

  #refresh(delay) {
    const round = this.stop();
    this.#timer = setTimeout(async () => {
      const outcome = document.hidden ? null : await this.#ask();
      if (round !== this.#round) return;
      if (outcome) {
        this.setLoading(false);
        this.element.classList.toggle("stale", !outcome.answer);
        this.find(".problem").textContent = printable(outcome.problem?.trim() ?? "");
        if (outcome.answer) this.show(outcome.answer);
      }
      const nextDelay = outcome?.answer ? this.nextPollDelay() : this.pollInterval;
      if (nextDelay !== null) this.#refresh(nextDelay);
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
  fill(rows, isAlarming = () => false, table = this.find("table")) {
    const body = table.tBodies[0];
    const headings = [...table.querySelectorAll("th")];
    while (body.rows.length > rows.length) body.deleteRow(-1);
    rows.forEach((row, number) => {
      const line = body.rows[number] ?? body.insertRow();
      headings.forEach(({ dataset: { field }, className }, column) => {
        const cell = line.cells[column] ?? line.insertCell();
        const text = printable(row[field] ?? "");
        if (cell.textContent !== text) {
          cell.textContent = text;
          cell.title = text;
        }
        cell.className = isAlarming(row, field) ? `${className} alarm` : className;
      });
    });
  }
}
