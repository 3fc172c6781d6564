"use strict";
(() => {
  const { template, items } = JSON.parse(document.getElementById("payload").textContent);
  const itemOf = (element) => items[element.closest("[data-item]").dataset.item];
  const on = (event, selector, act) =>
    document.querySelectorAll(selector).forEach((element) => element.addEventListener(event, () => act(element)));

  // A figure is drawn when it nears the screen, so a large report opens as quickly as a small one.
  function draw(plot) {
    nearing.unobserve(plot);
    const { data, layout } = structuredClone(itemOf(plot));
    Plotly.newPlot(plot, data, { ...layout, template }, { displayModeBar: false, responsive: true });
  }
  const nearing = new IntersectionObserver(
    (seen) => seen.filter((each) => each.isIntersecting).forEach((each) => draw(each.target)),
    { rootMargin: "300px" },
  );
  const plots = [...document.querySelectorAll(".plot")];
  plots.forEach((plot) => nearing.observe(plot));
  addEventListener("beforeprint", () => plots.filter((plot) => plot.offsetParent && !plot.data).forEach(draw));

  async function svgOf(figure) {
    const { data, layout, heading, notes } = structuredClone(itemOf(figure));
    const title = { text: heading, x: 0, y: 1, xanchor: "left", yanchor: "top", pad: { t: 24, l: 10 }, font: { size: 14 } };
    const size = { width: Math.max(figure.querySelector(".plot").clientWidth, 720), height: layout.height + 80 };
    const titled = { ...layout, template, title, margin: { t: 90 } };
    const text = await Plotly.toImage({ data, layout: titled }, { format: "svg", imageDataOnly: true, ...size });
    const svg = new DOMParser().parseFromString(text, "image/svg+xml").documentElement;
    const height = size.height + (notes.length && 12 + 15 * notes.length);
    const lines = notes.map((line, index) => `<text x="10" y="${size.height + 15 * (index + 1)}">${line}</text>`);
    svg.insertAdjacentHTML("afterbegin", `<rect width="100%" height="100%" fill="white"/>`);
    svg.insertAdjacentHTML("beforeend", `<g font-family="Helvetica, Arial, sans-serif" font-size="11">${lines.join("")}</g>`);
    svg.setAttribute("height", height);
    svg.setAttribute("viewBox", `0 0 ${size.width} ${height}`);
    return new XMLSerializer().serializeToString(svg);
  }

  on("click", "[data-export]", async (button) => {
    const figure = button.closest("figure");
    const form = button.dataset.export;
    const text = form === "svg" ? await svgOf(figure) : itemOf(figure)[form];
    const link = document.createElement("a");
    // Without the byte order mark, Excel misreads names that are not ASCII.
    link.href = URL.createObjectURL(new Blob([form === "csv" ? "\ufeff" : "", text]));
    link.download = `${figure.querySelector("h4").textContent.toLowerCase().replace(/[^\p{L}\p{N}]+/gu, "-").slice(0, 60)}.${form}`;
    link.click();
  });

  const alphabet = new Intl.Collator(undefined, { numeric: true });
  on("click", "th", (heading) => {
    const table = heading.closest("table");
    const rows = [...table.tBodies[0].rows];
    const numeric = "value" in rows[0].cells[heading.cellIndex].dataset;
    const before = heading.ariaSort ?? (numeric && heading.cellIndex ? "ascending" : "descending");
    const sign = before === "ascending" ? -1 : 1;
    table.querySelectorAll("th").forEach((other) => other.removeAttribute("aria-sort"));
    heading.ariaSort = sign > 0 ? "ascending" : "descending";
    const keyed = rows.map((row) => {
      const cell = row.cells[heading.cellIndex];
      return [numeric ? Number(cell.dataset.value) : cell.textContent, row];
    });
    // What is not a number goes last, in either direction.
    keyed.sort(([a], [b]) => (numeric ? isNaN(a) - isNaN(b) || sign * (a - b) || 0 : sign * alphabet.compare(a, b)));
    keyed.forEach(([, row], index) => {
      row.hidden = index >= Number(table.dataset.rows);
      table.tBodies[0].append(row);
    });
  });

  on("click", ".more", (button) => {
    const table = button.closest("figure").querySelector("table");
    table.dataset.rows = Infinity;
    for (const row of table.rows) row.hidden = false;
    button.remove();
  });

  on("change", "#run", (select) => {
    document.querySelectorAll(".look").forEach((look, index) => (look.hidden = index !== select.selectedIndex));
    dispatchEvent(new Event("resize")); // a hidden figure misses changes of the window's size
  });

  on("input", "#mlflow", (input) => {
    if (!/^https?:\/\//.test(input.value)) return;
    for (const link of document.querySelectorAll("[data-run]")) link.href = input.value.replace(/\/$/, "") + link.dataset.run;
  });

  on("click", "[data-copy]", (button) => {
    // The clipboard's own interface is missing on a page that is served without TLS.
    getSelection().selectAllChildren(button.nextElementSibling);
    document.execCommand("copy");
  });
})();
