// A click on a heading, or Enter, sorts its table. Cells with n/a go last either way.
function sortBy(heading) {
  const table = heading.closest("table");
  const sign = heading.getAttribute("aria-sort") === "ascending" ? -1 : 1;
  for (const other of table.tHead.rows[0].cells) other.removeAttribute("aria-sort");
  heading.setAttribute("aria-sort", sign > 0 ? "ascending" : "descending");

  const text = (row) => row.cells[heading.cellIndex].textContent.trim();
  const amount = (words) => parseFloat(words.replaceAll(",", "").replace("−", "-").replace("<", ""));
  const compare = (first, second) => {
    const [a, b] = [text(first), text(second)];
    if (a === "n/a" || b === "n/a") return (a === "n/a") - (b === "n/a");
    const gap = amount(a) - amount(b);
    return sign * (Number.isNaN(gap) ? a.localeCompare(b, undefined, { numeric: true }) : gap);
  };
  table.tBodies[0].append(...[...table.tBodies[0].rows].sort(compare));
}

for (const heading of document.querySelectorAll("thead th")) {
  heading.tabIndex = 0;
  heading.addEventListener("click", () => sortBy(heading));
  heading.addEventListener("keydown", (event) => event.key === "Enter" && sortBy(heading));
}
