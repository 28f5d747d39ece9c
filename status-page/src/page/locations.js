/** Returns a location's `lease` column. */
export function lease({ ttl, left }) {
  if (!ttl) return { lease: "none" };
  return { lease: left === undefined ? `${ttl} s` : `${left} of ${ttl} s left` };
}

// Holders renew after a third of the term, so one with less than a third left has missed a renewal.
export const isLocationAlarming = ({ ttl, left }, field) =>
  field === "down" || (field === "lease" && left < ttl / 3);
