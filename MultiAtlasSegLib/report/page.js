"use strict";

// A click on a heading sorts its table, and a second click reverses it. Cells without a value stay last.
const collator = new Intl.Collator("en", { numeric: true });

function sortKey(cell) {
  const key = cell.dataset.key;
  if (key === undefined) return cell.textContent || null;
  return key === "" ? null : Number(key);
}

function sortBy(heading) {
  const body = heading.closest("table").tBodies[0];
  const sign = heading.getAttribute("aria-sort") === "ascending" ? -1 : 1;
  for (const other of heading.parentNode.cells) other.removeAttribute("aria-sort");
  heading.setAttribute("aria-sort", sign > 0 ? "ascending" : "descending");
  const rows = Array.from(body.rows, (row) => [sortKey(row.cells[heading.cellIndex]), row]);
  rows.sort(([a], [b]) => {
    if (a === null || b === null) return (a === null) - (b === null);
    return sign * (typeof a === "number" ? a - b : collator.compare(a, b));
  });
  body.replaceChildren();
  for (const [, row] of rows) body.append(row);
}

for (const button of document.querySelectorAll("th button")) {
  button.addEventListener("click", () => sortBy(button.parentNode));
}

for (const slider of document.querySelectorAll("input[type=range]")) {
  slider.addEventListener("input", () => slider.closest("section").style.setProperty("--overlay", slider.value));
}
