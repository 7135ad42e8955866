// Plain 2-D canvases: the browser shares a machine with the loop, and the Stop button must never lag.
const INK = "#1f2933", FAINT = "#5f6b78", RULE = "#e8ecf0", BLUE = "#0072b2", ORANGE = "#d55e00";
const PENS = {
  base: [INK, 3], body: ["#8793a0", 3], platform: [BLUE, 3.5], drive: ["#009e73", 2.5], hinge: [ORANGE, 2.5],
};
const PHASES = {
  hold: "Holding", home: "Homing", "ramp-in": "Ramping in", track: "Tracking", "ramp-out": "Ramping out",
  drive: "Moving",
};
const ENDINGS = { completed: ["good", "Completed"], stopped: ["warning", "Stopped"], fault: ["bad", "Fault"] };
const POLL = 70, PATIENCE = 2000; // ms

const byId = (id) => document.getElementById(id);
const view = { azimuth: 0.5, elevation: 0.4 };
let scene, state = {};

async function ask(path, method = "GET") {
  const reply = await fetch(path + location.search, { method, signal: AbortSignal.timeout(PATIENCE) });
  if (!reply.ok) throw new Error(reply.statusText);
  return reply.json();
}

function element(tag, text = "") {
  return Object.assign(document.createElement(tag), { textContent: text });
}

function announce(tone, status, message = "") {
  byId("verdict").className = `verdict ${tone}`;
  byId("status").textContent = status;
  byId("message").textContent = message;
}

function lostContact() {
  announce("bad", "No contact with the run", "It may still be moving. Look at its terminal, where Ctrl-C stops it.");
}

function stop() {
  if (!state.ending) ask("/stop", "POST").catch(() => state.ending || lostContact());
}

// A cleared canvas that is sharp on any screen, with its size in CSS pixels.
function paper(canvas) {
  const { clientWidth: width, clientHeight: height } = canvas, pen = canvas.getContext("2d");
  canvas.width = width * devicePixelRatio;
  canvas.height = height * devicePixelRatio;
  pen.scale(devicePixelRatio, devicePixelRatio);
  Object.assign(pen, { lineCap: "round", lineJoin: "round", font: "12px system-ui, sans-serif" });
  return [pen, width, height];
}

// A null point breaks the line.
function line(pen, points, colour, width, dash = []) {
  Object.assign(pen, { strokeStyle: colour, lineWidth: width });
  pen.setLineDash(dash);
  pen.beginPath();
  points.forEach((point, i) => point && (points[i - 1] ? pen.lineTo(...point) : pen.moveTo(...point)));
  pen.stroke();
}

function label(pen, text, x, y, colour, textAlign) {
  Object.assign(pen, { fillStyle: colour, textAlign }).fillText(text, x, y);
}

const dot = (a, b) => a[0] * b[0] + a[1] * b[1] + a[2] * b[2];
const cross = (a, b) => [0, 1, 2].map((i) => a[(i + 1) % 3] * b[(i + 2) % 3] - a[(i + 2) % 3] * b[(i + 1) % 3]);
const turned = (a, b, angle) => a.map((_, i) => a[i] * Math.cos(angle) + b[i] * Math.sin(angle));
const range = (values) => values.reduce(([a, b], v) => [Math.min(a, v), Math.max(b, v)], [Infinity, -Infinity]);

function drawMechanism() {
  const [pen, width, height] = paper(byId("mechanism"));
  const level = cross(scene.up, Math.abs(scene.up[0]) < 0.9 ? [1, 0, 0] : [0, 1, 0]);
  const side = level.map((part) => part / Math.hypot(...level));
  const right = turned(side, cross(scene.up, side), view.azimuth);
  const up = turned(scene.up, cross(scene.up, right), view.elevation);
  const [[left, east], [bottom, top]] = [right, up].map((axis) => range(scene.rest.map((p) => dot(p, axis))));
  const scale = 0.8 * Math.min(width / (east - left), height / (top - bottom));
  const flat = (point) => [
    width / 2 + scale * (dot(point, right) - (left + east) / 2),
    height / 2 - scale * (dot(point, up) - (bottom + top) / 2),
  ];
  const home = scene.rest.map(flat), now = state.points?.map(flat) ?? home;
  for (const [, points] of scene.strokes) line(pen, points.map((i) => home[i]), RULE, 2);
  for (const [kind, points] of scene.strokes) {
    const [colour, thickness] = PENS[kind];
    const isPoint = points.every((i) => String(scene.rest[i]) === String(scene.rest[points[0]]));
    const path = points.map((i, order) => [now[i][0] + 0.01 * order, now[i][1]]); // no length, no cap
    line(pen, path, colour, isPoint ? 2.8 * thickness : thickness);
  }
}

function drawChart(canvas, title, series) {
  const [pen, width, height] = paper(canvas), left = 56, top = 22, bottom = height - 20;
  const time = state.time ?? [], end = Math.max(state.t_s ?? 0, scene.window_s);
  let [low, high] = range([0, ...series.flatMap(({ values }) => values.filter((value) => value !== null))]);
  if (high - low < 1e-4) [low, high] = [-1, 1];
  const decade = 10 ** Math.floor(Math.log10((high - low) / 3));
  const step = decade * [1, 2, 5, 10].find((each) => each * decade >= (high - low) / 3.001);
  const [first, last] = [Math.floor(low / step), Math.ceil(high / step)];
  const x = (t) => width - 8 - ((end - t) / scene.window_s) * (width - 8 - left);
  const y = (value) => bottom - ((value / step - first) / (last - first)) * (bottom - top);
  for (let n = first; n <= last; n++) {
    line(pen, [[left, y(n * step)], [width - 8, y(n * step)]], RULE, 1);
    label(pen, Number((n * step).toPrecision(3)), left - 6, y(n * step) + 4, FAINT, "right");
  }
  for (let t = 2 * Math.ceil((end - scene.window_s) / 2); t <= end; t += 2) {
    label(pen, `${t} s`, Math.min(x(t), width - 14), height - 4, FAINT, "center");
  }
  label(pen, title, left, 12, INK, "left");
  let legend = width - 8;
  for (const { name, values, colour, dash } of series) {
    // Each bucket comes as its least value, then its greatest. A falling line takes them the other way.
    const falls = (i) => values[i - (i % 2)] < values[i - (i % 2) - 2];
    const points = values.map((value, i) => (value === null ? null : [x(time[i]), y(values[falls(i) ? i ^ 1 : i])]));
    line(pen, points.filter((point) => !point || point[0] >= left), colour, 1.4, dash);
    label(pen, name, legend, 12, colour, "right");
    legend -= pen.measureText(name).width + 10;
  }
}

function draw() {
  if (!scene) return;
  drawMechanism();
  const canvases = [...byId("charts").children];
  scene.axes.forEach(({ name, unit }, axis) => {
    const series = (key, colour, dash) => ({ name: key, values: state[key]?.[axis] ?? [], colour, dash });
    const measured = scene.measured_by ? [series("measured", BLUE)] : [];
    drawChart(canvases.shift(), `${name} (${unit})`, [...measured, series("target", INK, [1, 4])]);
    if (scene.measured_by) drawChart(canvases.shift(), `${name} (${unit})`, [series("error", ORANGE)]);
  });
  const tiles = (state.health ?? []).map(([name, value, remark, notable]) => {
    const tile = Object.assign(element("div"), { className: notable ? "warning" : "" });
    tile.append(element("small", name), element("strong", value), element("small", remark));
    return tile;
  });
  byId("health").replaceChildren(...tiles);
}

function setUp() {
  document.title = byId("title").textContent = scene.title;
  byId("simulated").hidden = !scene.simulated;
  byId("caption").textContent = scene.caption;
  byId("source").textContent = scene.measured_by
    ? `Measured by ${scene.measured_by}.`
    : "This rig has no position sensor, so there is no measured error.";
  const columns = scene.measured_by ? 2 : 1;
  byId("charts").style.setProperty("--columns", columns);
  byId("charts").append(...Array.from({ length: columns * scene.axes.length }, () => element("canvas")));
}

byId("stop").addEventListener("click", stop);
addEventListener("keydown", (event) => event.key === "Escape" && stop());
addEventListener("resize", draw);
byId("mechanism").addEventListener("pointermove", (event) => {
  if (!event.buttons || !scene) return;
  view.azimuth -= event.movementX / 100;
  view.elevation = Math.max(-1.5, Math.min(1.5, view.elevation + event.movementY / 100));
  drawMechanism();
});

while (!state.ending) {
  try {
    if (!scene) {
      scene = await ask("/scene");
      setUp();
    }
    state = await ask("/state");
  } catch {
    lostContact();
    await new Promise((resume) => setTimeout(resume, PATIENCE / 2));
    continue;
  }
  if (state.ending) announce(...ENDINGS[state.ending.status], state.ending.message);
  else if (state.stopping) announce("warning", "Stopping");
  else if (state.phase) announce("", PHASES[state.phase], `${state.t_s.toFixed(1)} s into the run.`);
  else announce("", "Waiting to start", "Nothing has moved. If the terminal asks whether to go ahead, answer there.");
  byId("stop").disabled = Boolean(state.ending);
  draw();
  await new Promise((resume) => setTimeout(resume, POLL));
}
