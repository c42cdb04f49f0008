// The form. It holds text as it was typed, and leaves every judgement and number to the server.

const spec = await (await fetch("form")).json();
const form = document.getElementById("form");
const results = document.getElementById("results");
const TIME = spec.visit[0].name;
const stateNames = Object.keys(spec.states);
const eventFields = [spec.visit[0]];
if (stateNames.length) {
  eventFields.push({ name: "state", label: "New state", choices: stateNames, labels: spec.states });
}

const blank = () => ({
  patient: {},
  visits: [{}],
  events: [],
  state: stateNames[0] ?? "",
  landmark: "",
  horizons: spec.horizons.join(" "),
});
let data = blank();
let timer;
let latest = 0;
const earlier = [];

function element(name, properties = {}, ...children) {
  const node = document.createElement(name);
  for (const [key, value] of Object.entries(properties)) {
    if (key.includes("-")) node.setAttribute(key, value);
    else node[key] = value;
  }
  node.append(...children);
  return node;
}

const button = (text, onclick, properties = {}) =>
  element("button", { type: "button", onclick, ...properties }, text);
const short = (number) => String(Number(number.toPrecision(3)));
const idOf = (place) => `at-${encodeURIComponent(JSON.stringify(place))}`;
const control = (...place) => document.getElementById(idOf(place));

function hint(field) {
  const range = field.range && `${short(field.range[0])} to ${short(field.range[1])}`;
  return element("small", {}, [field.unit, range].filter(Boolean).join(", "));
}

// A control that edits `owner[field.name]`, and the place for what the server says of it.
function cell(field, owner, place, label) {
  const value = owner[field.name] ?? "";
  const id = idOf(place);
  let input = element("input", { autocomplete: "off", inputMode: "decimal", maxLength: 200 });
  if (field.choices?.length) {
    const choices = new Set(["", ...field.choices, value]); // a pasted stranger stays in sight
    const options = [...choices].map((x) => element("option", { value: x }, field.labels?.[x] ?? x));
    input = element("select", {}, ...options);
  }
  Object.assign(input, { id, value });
  input.setAttribute("aria-describedby", `${id}-note`);
  if (label) input.setAttribute("aria-label", label);
  input.oninput = () => {
    owner[field.name] = input.value;
    changed();
  };
  return [input, element("span", { id: `${id}-note`, className: "note" })];
}

function labelled(field, owner, place) {
  const label = element("label", { htmlFor: idOf(place) }, field.label, " ", hint(field));
  return element("div", { className: "field" }, label, ...cell(field, owner, place));
}

function table(key, noun, fields) {
  const heads = fields.map((x) => element("th", { scope: "col" }, x.label, hint(x)));
  const rows = data[key].map((row, at) => {
    const cells = fields.map((field, column) => {
      const parts = cell(field, row, [key, at, field.name], `${field.label}, ${noun} ${at + 1}`);
      const onpaste = key === "visits" ? (event) => paste(event, at, column) : null;
      return element("td", { onpaste }, ...parts);
    });
    const remove = () => change(() => data[key].splice(at, 1), `add-${key}`);
    const label = { className: "remove", "aria-label": `Remove ${noun} ${at + 1}` };
    return element("tr", {}, ...cells, element("td", {}, button("×", remove, label)));
  });
  const add = () => change(() => data[key].push({}), idOf([key, data[key].length, TIME]));
  const head = element("thead", {}, element("tr", {}, ...heads, element("td")));
  const grid = element("table", {}, head, element("tbody", {}, ...rows));
  return [
    element("div", { className: "scroll" }, rows.length ? grid : ""),
    button(`Add a ${noun}`, add, { id: `add-${key}` }),
  ];
}

function draw() {
  const file = element("input", { type: "file", accept: ".csv,.tsv,.txt", hidden: true, id: "file" });
  file.onchange = async () => file.files.length && load(await file.files[0].text());
  const example = () => (data = { ...blank(), ...structuredClone(spec.example) });
  const tools = [
    button("Example patient", () => change(example, "example", "This patient is made up."), {
      id: "example",
      className: "primary",
    }),
    button("Load a CSV", () => file.click()),
    button("Clear", () => change(() => (data = blank()), "clear"), { id: "clear" }),
    button("Undo", undo, { id: "undo", disabled: !earlier.length }),
    button("Print", () => window.print()),
  ];
  const covariates = spec.patient.map((x) => labelled(x, data.patient, ["patient", x.name]));
  const card = (title, ...parts) =>
    element("section", { className: "card" }, element("h2", {}, title), ...parts);
  const cards = [
    card(
      "Patient",
      element("div", { className: "tools" }, ...tools, file),
      element("p", { id: "status", role: "status" }),
      element("div", { className: "fields" }, ...covariates),
    ),
    card(
      "Visits",
      element("p", { className: "basis" }, "Type, or paste from a spreadsheet. A marker may be blank."),
      ...table("visits", "visit", spec.visit),
    ),
  ];
  if (stateNames.length) {
    const first = labelled({ ...eventFields[1], label: "State at the start" }, data, ["state"]);
    cards.push(card("Changes of state", first, ...table("events", "change", eventFields)));
  } else if (spec.recurrent) {
    cards.push(card("Recurrences so far", ...table("events", "recurrence", eventFields)));
  }
  const slider = element("input", { type: "range", id: "slider", min: 0, step: 1, oninput: slide });
  const from = { name: "landmark", label: "From", unit: `${spec.clock}; blank for the latest` };
  const ahead = { name: "horizons", label: "How far ahead", unit: spec.unit };
  const when = [from, ahead].map((x) => labelled(x, data, [x.name]));
  const label = element("label", { htmlFor: "slider" }, "Go back to an earlier visit");
  cards.push(card("When", label, slider, element("div", { className: "fields" }, ...when)));
  form.replaceChildren(...cards);
  control("horizons").inputMode = "text";
}

function visitTimes() {
  const texts = data.visits.map((row) => (row[TIME] ?? "").trim().replace(",", "."));
  const times = texts.filter(Boolean).map(Number).filter(Number.isFinite);
  return [...new Set(times)].sort((a, b) => a - b);
}

function slide(event) {
  const times = visitTimes();
  const at = Number(event.target.value);
  control("landmark").value = data.landmark = at < times.length - 1 ? String(times[at]) : "";
  changed(40);
}

function moveSlider() {
  const times = visitTimes();
  const slider = document.getElementById("slider");
  const used = data.landmark.trim() ? times.filter((x) => x <= Number(data.landmark)) : times;
  Object.assign(slider, { max: Math.max(1, times.length - 1), disabled: times.length < 2 });
  slider.value = times.length < 2 ? 1 : used.length - 1;
  slider.setAttribute("aria-valuetext", `visit ${used.length} of ${times.length}`);
}

// Every change that could lose typing can be undone.
function change(edit, focus, message = "") {
  earlier.push(structuredClone(data));
  edit();
  refresh(focus, message);
}

function undo() {
  data = earlier.pop();
  refresh(earlier.length ? "undo" : "example");
}

function refresh(focus, message = "") {
  draw();
  document.getElementById(focus)?.focus();
  document.getElementById("status").textContent = message;
  changed(0);
}

function parse(text) {
  const header = text.split(/\r?\n/, 1)[0];
  const mark = ["\t", ";"].find((x) => header.includes(x)) ?? (/[a-z].*,/i.test(header) ? "," : "\t");
  const rows = [[]];
  const cells = new RegExp(`(?:"((?:[^"]|"")*)"|([^${mark}\\r\\n]*))(${mark}|\\r\\n|\\r|\\n|$)`, "g");
  for (const [, quoted, plain, end] of text.replace(/^\uFEFF/, "").matchAll(cells)) {
    const value = (quoted?.replaceAll('""', '"') ?? plain).trim();
    rows.at(-1).push(value === "NA" ? "" : value.slice(0, 200));
    if (!end) break;
    if (end !== mark) rows.push([]);
  }
  return rows.filter((row) => row.some(Boolean));
}

function fieldFor(heading, fields) {
  const is = (name) => name.toLowerCase() === heading.toLowerCase();
  return fields.find((x) => [x.name, x.label, ...x.aliases].some(is));
}

// A level as the form spells it, so that 1.0 or F picks its choice.
function spelt(field, text) {
  const same = (x) => x.toLowerCase() === text.toLowerCase() || (text && Number(x) === Number(text));
  return field.choices.includes(text) ? text : (field.choices.find(same) ?? text);
}

// A table with headings takes the place of the patient.
function load(text) {
  const [header = [], ...rows] = parse(text);
  const say = (message) => (document.getElementById("status").textContent = message);
  document.getElementById("file").value = "";
  const columnOf = (field) => header.findIndex((x) => fieldFor(x, [field]));
  if (columnOf(spec.visit[0]) < 0 || !rows.length) {
    return say(`The table needs rows under the headings ${spec.visit.map((x) => x.label).join(", ")}.`);
  }
  const id = header.indexOf(spec.id);
  if (new Set(rows.map((row) => row[id])).size > 1) {
    return say("The table holds several patients. Give the rows of one.");
  }
  const read = (fields, row) =>
    Object.fromEntries(fields.map((x) => [x.name, spelt(x, row(columnOf(x)) ?? "")]));
  const unread = header.filter((x) => x !== spec.id && !fieldFor(x, [...spec.visit, ...spec.patient]));
  const edit = () => {
    const known = read(spec.patient, (at) => rows.map((row) => row[at]).find(Boolean));
    const visits = rows.map((row) => read(spec.visit, (at) => row[at]));
    data = { ...blank(), horizons: data.horizons, patient: known, visits };
  };
  const skipped = unread.length ? ` Not used: ${unread.slice(0, 6).join(", ")}${unread[6] ? " and more" : ""}.` : "";
  change(edit, "add-visits", `Loaded ${rows.length} visits.${skipped}`);
}

function paste(event, first, column) {
  const text = event.clipboardData.getData("text/plain");
  if (!/[\t\n]/.test(text.trim())) return;
  event.preventDefault();
  const rows = parse(text);
  if (rows[0].some((x) => fieldFor(x, spec.visit))) return load(text);
  const fields = spec.visit.slice(column);
  const edit = () =>
    rows.forEach((row, at) => {
      const visit = (data.visits[first + at] ??= {});
      row.slice(0, fields.length).forEach((x, k) => (visit[fields[k].name] = spelt(fields[k], x)));
    });
  const isWide = rows.some((row) => row.length > fields.length);
  change(edit, idOf(["visits", first, fields[0].name]), isWide ? "The last pasted columns did not fit." : "");
}

function changed(delay = 250) {
  latest += 1;
  results.classList.add("stale");
  moveSlider();
  clearTimeout(timer);
  timer = setTimeout(update, delay);
}

function show(notes, kind) {
  for (const note of form.querySelectorAll(".note")) note.replaceChildren();
  for (const input of form.querySelectorAll("[data-kind]")) {
    input.removeAttribute("data-kind");
    input.removeAttribute("aria-invalid");
  }
  return notes.filter(({ loc, msg }) => {
    const input = control(...loc.slice(1));
    if (!input) return true;
    input.dataset.kind = kind;
    if (kind === "error") input.setAttribute("aria-invalid", "true");
    input.nextElementSibling.textContent = msg;
    return false;
  });
}

function withhold(...sentences) {
  const parts = sentences.map((x) => element("p", {}, x));
  results.replaceChildren(element("section", { className: "card empty" }, ...parts));
}

async function update() {
  const number = latest;
  const isBlank = ![data.patient, ...data.visits].some((x) => Object.values(x).some(Boolean));
  try {
    const how = { method: "POST", headers: { "Content-Type": "application/json" }, body: JSON.stringify(data) };
    const reply = isBlank ? null : await fetch("sheet", how);
    const body = await reply?.json();
    if (number !== latest) return;
    if (isBlank) {
      show([]);
      withhold("Enter a patient and at least one visit, or try the example patient.");
    } else if (reply.ok) {
      show(body.doubts, "doubt");
      results.innerHTML = body.html; // which the server has escaped
    } else {
      const others = show(body.detail, "error").map((x) => x.msg);
      withhold("There is no forecast until the marked fields are mended.", ...others);
    }
  } catch {
    if (number !== latest) return;
    withhold("The server did not answer. What you typed is still here.");
  }
  results.classList.remove("stale");
}

form.onsubmit = (event) => event.preventDefault();
refresh();
