/** Gives a location its lease in words. */
export function lease({ ttl, left }) {
  if (!ttl) return { lease: "none" };
  return { lease: left === undefined ? `${ttl} s` : `${left} of ${ttl} s left` };
}

// Holders renew after a third of the term, so one with less than a third left has missed a renewal.
export const isAiling = ({ ttl, left }, field) => field === "down" || (field === "lease" && left < ttl / 3);
