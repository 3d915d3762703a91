
// The review of a study. It steps through the table of scans in its first order, worst first.
(() => {
  const review = document.getElementById("review");
  const rows = Array.from(document.querySelectorAll("#scans tbody tr"));
  if (!rows.length) return review.remove();
  const [NAME, STATUS, THUMBNAIL, FINDINGS, RATING] = [0, 1, 2, 5, 6];
  const RATINGS = ["pass", "edit", "fail"];
  const KEYS = {
    arrowleft: "previous", k: "previous", arrowright: "next", j: "next", n: "unrated",
    p: "pass", e: "edit", f: "fail", c: "clear", l: "overlay", d: "download",
  };
  const nameOf = (row) => row.cells[NAME].textContent;
  const part = (name) => document.getElementById(`review-${name}`);
  const button = (action) => review.querySelector(`[data-action=${action}]`);
  const element = (kind, properties) => Object.assign(document.createElement(kind), properties);
  const paragraph = (text) => element("p", { textContent: text });
  const copies = (cell) => Array.from(cell.childNodes, (node) => node.cloneNode(true));

  // One entry a scan, so that two tabs cannot overwrite each other's work. Browsers may share one store between
  // all files, so each key holds the page's place. The 1 is the version of this format.
  const prefix = `multiatlasseg:1:${location.pathname}:`;
  const unsaved = new Map();

  function load(key) {
    if (unsaved.has(key)) return unsaved.get(key);
    try {
      return JSON.parse(localStorage.getItem(prefix + key));
    } catch {
      return null;
    }
  }

  function save(key, value) {
    try {
      localStorage.setItem(prefix + key, JSON.stringify(value));
      unsaved.delete(key);
    } catch {
      unsaved.set(key, value);
    }
  }

  // An entry is a rating given here, the version of the labels that it was given to, and what it overrules: the
  // rating in the page at that time, and the one last downloaded. Any other in ratings.csv is newer, and wins.
  function entryOf(row) {
    const entry = load(`rating:${nameOf(row)}`);
    return entry?.over?.includes?.(row.dataset.rating) && ["", ...RATINGS].includes(entry.rating) ? entry : null;
  }

  const ratings = new Map();
  let current = Math.max(0, rows.findIndex((row) => nameOf(row) === load("current")));

  function readRating(row) {
    const entry = entryOf(row);
    const rating = entry?.labels === row.dataset.labels ? entry.rating : row.dataset.rating;
    ratings.set(row, rating);
    if (row.cells[RATING].textContent === rating) return;
    row.cells[RATING].replaceChildren(rating && element("span", { className: `badge ${rating}`, textContent: rating }));
  }

  function showPicture(row, failed = false) {
    const link = row.cells[NAME].querySelector("a");
    const notices = element("div");
    let picture;
    if (row.dataset.picture && !failed) {
      picture = element("img", { className: "sheet", alt: `labels of ${nameOf(row)}`, src: row.dataset.picture });
      picture.addEventListener("error", () => picture.isConnected && showPicture(row, true));
    } else if (link && !failed) {
      picture = element("iframe", { src: `${link.getAttribute("href")}#labels`, tabIndex: -1, title: nameOf(row) });
    } else {
      picture = row.cells[THUMBNAIL].querySelector("img")?.cloneNode() ?? "";
      const lack = picture ? "This scan has only a small picture." : "This scan has no picture.";
      notices.append(paragraph(failed ? "The large picture is missing. Open this page in the study's folder." : lack));
    }
    if ("stale" in row.dataset) notices.append(paragraph("Stale: these are the labels before their correction."));
    part("picture").replaceChildren(picture, notices);
  }

  function showText() {
    const row = rows[current];
    const count = (test) => rows.filter(test).length.toLocaleString("en");
    const total = rows.length.toLocaleString("en");
    const name = element("b");
    name.append(...copies(row.cells[NAME]));
    const place = `${(current + 1).toLocaleString("en")} of ${total}, worst first`;
    part("title").replaceChildren(
      name, ...copies(row.cells[STATUS]), element("span", { className: "remark", textContent: place }),
    );
    part("findings").replaceChildren(...copies(row.cells[FINDINGS]));
    const entry = entryOf(row);
    if (entry?.rating && entry.rating !== ratings.get(row)) {
      part("findings").prepend(paragraph(`You rated it ${entry.rating}, and its labels have changed since.`));
    } else if (row.dataset.rating && row.dataset.rating !== ratings.get(row)) {
      part("findings").prepend(paragraph(`The tables still say ${row.dataset.rating}.`));
    }
    for (const rating of RATINGS) button(rating).setAttribute("aria-pressed", ratings.get(row) === rating);
    const pending = count((each) => ratings.get(each) !== each.dataset.rating);
    part("tally").textContent = [
      `${count((each) => ratings.get(each))} of ${total} rated.`,
      ...(pending === "0" ? [] : [`${pending} not yet in the tables.`]),
      ...(unsaved.size ? ["This browser cannot keep ratings: download them before you leave."] : []),
    ].join(" ");
  }

  function show(index) {
    rows[current].classList.remove("current");
    current = Math.min(Math.max(index, 0), rows.length - 1);
    rows[current].classList.add("current");
    save("current", nameOf(rows[current]));
    showPicture(rows[current]);
    showText();
  }

  function rate(rating) {
    const row = rows[current];
    const over = [row.dataset.rating, entryOf(row)?.over[1] ?? row.dataset.rating];
    save(`rating:${nameOf(row)}`, { rating, labels: row.dataset.labels, over });
    readRating(row);
    show(rating ? current + 1 : current);
  }

  // As the project's other tables are written: text that a spreadsheet would run gets a leading quote.
  function csvCell(text) {
    const inert = text.replace(/(^|[;\t\n])(?='*[\s"]*[-=+@\uff0d\uff1d\uff0b\uff20])/g, "$1'");
    return /[",;\t\n|]/.test(inert) ? `"${inert.replaceAll('"', '""')}"` : inert;
  }

  const actions = {
    previous: () => show(current - 1),
    next: () => show(current + 1),
    pass: () => rate("pass"),
    edit: () => rate("edit"),
    fail: () => rate("fail"),
    clear: () => rate(""),
    unrated() {
      const unrated = rows.flatMap((row, index) => (ratings.get(row) ? [] : [index]));
      show(unrated.find((index) => index > current) ?? unrated[0] ?? current);
    },
    overlay() {
      button("overlay").setAttribute("aria-pressed", !review.classList.toggle("bare"));
    },
    download() {
      for (const row of rows) {
        const entry = entryOf(row);
        if (entry) save(`rating:${nameOf(row)}`, { ...entry, over: [row.dataset.rating, ratings.get(row)] });
      }
      const rated = rows.filter((row) => ratings.get(row)).sort((a, b) => collator.compare(nameOf(a), nameOf(b)));
      const lines = ["scan,rating", ...rated.map((row) => `${csvCell(nameOf(row))},${ratings.get(row)}`), ""];
      const address = URL.createObjectURL(new Blob([lines.join("\n")], { type: "text/csv" }));
      element("a", { href: address, download: "ratings.csv" }).click();
    },
  };

  function isInView() {
    const box = part("picture").getBoundingClientRect();
    return Math.min(box.bottom, innerHeight) - Math.max(box.top, 0) > Math.min(box.height, innerHeight) / 3;
  }

  for (const [name, action] of Object.entries(actions)) button(name).addEventListener("click", action);
  document.addEventListener("keydown", (event) => {
    const name = KEYS[event.key.toLowerCase()];
    if (!Object.hasOwn(actions, name) || event.ctrlKey || event.metaKey || event.altKey) return;
    event.preventDefault();
    // Nobody means to rate a scan that is scrolled out of sight, or a run of them by holding a key.
    const isBlind = [...RATINGS, "clear"].includes(name) && !isInView();
    if (!isBlind && (!event.repeat || name === "previous" || name === "next")) actions[name]();
    review.scrollIntoView({ block: isInView() ? "nearest" : "start" });
  });
  document.querySelector("#scans tbody").addEventListener("click", (event) => {
    const row = event.target.closest("tr");
    if (!row || event.target.closest("a") || !getSelection().isCollapsed) return;
    show(rows.indexOf(row));
    review.scrollIntoView();
  });
  // A click in a scan's own report would take the keyboard away.
  addEventListener("blur", () => setTimeout(() => document.activeElement.closest("iframe")?.blur()));
  addEventListener("storage", (event) => {
    if (event.key !== null && !event.key.startsWith(`${prefix}rating:`)) return;
    rows.filter((row) => event.key === null || event.key === `${prefix}rating:${nameOf(row)}`).forEach(readRating);
    showText();
  });
  button("overlay").setAttribute("aria-pressed", true);
  rows.forEach(readRating);
  show(current);
})();
