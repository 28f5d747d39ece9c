import { Events } from "./events.js";
import { isLocationAlarming, lease } from "./locations.js";
import { ClusterMap, Host } from "./map.js";
import { Panel, formatCount, printable } from "./panel.js";

class Daemon extends Panel {
  show({ name, version, fault, role, leader }) {
    let replicaRole = "";
    if (role === "leader") replicaRole = ", which leads";
    else if (role) replicaRole = `, which follows ${printable(leader ?? "nobody")}`;
    this.find(".summary").textContent = `from ${name} ${version} at ${location.host}${replicaRole}`;
    this.find(".problem").textContent = fault ? `It refuses changes: ${fault}` : "";
  }
}

/** A paged table. `derive` adds columns to a row, and `isAlarming` picks the cells to highlight. */
class Table extends Panel {
  page = 0;

  constructor(id, derive, isAlarming) {
    super(id, 2000);
    this.derive = derive;
    this.isAlarming = isAlarming;
    for (const [button, step] of [[".previous", -1], [".next", 1]]) {
      this.find(button).addEventListener("click", () => {
        this.page = Math.max(0, this.page + step);
        this.find(".rows").scrollTop = 0;
        this.reload();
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
    const count = matching === total ? formatCount(total) : `${formatCount(matching)} of ${formatCount(total)}`;
    this.find(".summary").textContent = pages > 1 ? `${count}, page ${page + 1} of ${formatCount(pages)}` : count;
    this.find(".previous").disabled = page === 0;
    this.find(".next").disabled = page + 1 === pages;
    this.fill(rows.map((row) => ({ ...row, ...this.derive(row) })), this.isAlarming);
  }
}

function wants({ component, msg, data }) {
  return { wants: [component, msg, data].join(" / ") };
}

const isSubscriptionAlarming = ({ lag, failures }, field) =>
  ["lag", "failures"].includes(field) && lag > 0 && failures > 0;

const panels = [
  new Daemon("daemon", 5000),
  new ClusterMap("hosts", new Host("host")),
  new Table("locations", lease, isLocationAlarming),
  new Table("subscriptions", wants, isSubscriptionAlarming),
  new Events("events"),
];
for (const panel of panels) panel.reload();
