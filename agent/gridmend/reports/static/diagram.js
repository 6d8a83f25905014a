"use strict";
// Pan, zoom and label placement for one-line diagrams.

const MARGIN_PX = 30;
const DEEPEST_ZOOM = 400;
const DRAG_PX = 4; // a pointer that moves less has clicked
const ROOM_PX2 = 11000; // screen area for each mark, below which a view is crowded
const INK_PX = 3;
const WIRES = new Path2D([...document.querySelectorAll(".wire")].map((wire) => wire.getAttribute("d")).join(""));
const [TROUBLE, CHANGED, DETAIL] = [0, 1, 3]; // ranks of marks, as in scene.py

class Viewer {
  static all = [];

  constructor(element) {
    this.element = element;
    this.svg = element.querySelector("svg");
    this.whole = [{ x: 0, y: 0 }, { x: +element.dataset.width, y: +element.dataset.height }];
    this.view = null; // {x, y, pixel}: the centre, and drawing units a pixel. Null fits everything.
    this.pointers = new Map();
    this.listen();
    element.querySelector(".zoom").hidden = false;
    new ResizeObserver(() => this.redraw()).observe(element);
    Viewer.all.push(this);
  }

  listen() {
    const { svg } = this;
    const buttons = {
      in: () => this.zoom(1 / 1.6),
      out: () => this.zoom(1.6),
      all: () => this.show(null),
      trouble: () => this.showTrouble(),
    };
    this.element.querySelector(".zoom").addEventListener("click", (event) => buttons[event.target.dataset.view]?.());
    svg.addEventListener("wheel", (event) => {
      // In a long page the wheel goes on scrolling it, until the diagram has been clicked.
      if (document.body.matches(".report") && !event.ctrlKey && document.activeElement !== svg) return;
      event.preventDefault();
      this.zoom(Math.exp(Math.max(-0.4, Math.min(0.4, event.deltaY / (event.deltaMode ? 12 : 400)))), event);
    }, { passive: false });
    svg.addEventListener("keydown", (event) => {
      const keys = {
        "+": buttons.in, "=": buttons.in, "-": buttons.out, 0: buttons.all,
        ArrowLeft: () => this.pan(60, 0), ArrowRight: () => this.pan(-60, 0),
        ArrowUp: () => this.pan(0, 60), ArrowDown: () => this.pan(0, -60),
      };
      if (!(event.key in keys) || event.ctrlKey || event.metaKey) return;
      event.preventDefault();
      keys[event.key]();
    });
    svg.addEventListener("pointerdown", (event) => {
      if (event.button !== 0) return;
      this.pointers.set(event.pointerId, event);
      this.dragged = false;
    });
    addEventListener("pointermove", (event) => this.drag(event));
    for (const end of ["pointerup", "pointercancel"]) addEventListener(end, (event) => this.pointers.delete(event.pointerId));
  }

  drag(event) {
    const last = this.pointers.get(event.pointerId);
    const apart = (a, b) => Math.hypot(a.clientX - b.clientX, a.clientY - b.clientY);
    if (!last || (!this.dragged && apart(last, event) < DRAG_PX)) return;
    this.dragged = true;
    const other = [...this.pointers.values()].find((pointer) => pointer !== last);
    if (other) this.zoom(apart(last, other) / Math.max(1, apart(event, other)), other);
    else this.pan(event.clientX - last.clientX, event.clientY - last.clientY);
    this.pointers.set(event.pointerId, event);
  }

  get current() {
    return this.view ?? this.fitting(this.whole);
  }

  fitting(points) {
    const [xs, ys] = [points.map((point) => point.x), points.map((point) => point.y)];
    const [left, right, top, bottom] = [Math.min(...xs), Math.max(...xs), Math.min(...ys), Math.max(...ys)];
    const room = (pixels) => Math.max(1, pixels - 2 * MARGIN_PX);
    const pixel = Math.max((right - left) / room(this.element.clientWidth), (bottom - top) / room(this.element.clientHeight));
    return { x: (left + right) / 2, y: (top + bottom) / 2, pixel };
  }

  pan(rightPx, downPx) {
    const { x, y, pixel } = this.current;
    this.show({ x: x - rightPx * pixel, y: y - downPx * pixel, pixel });
  }

  // Widen the view by `factor`, keeping still what lies under the pointer.
  zoom(factor, pointer) {
    const { x, y, pixel } = this.current;
    const widest = this.fitting(this.whole).pixel;
    const next = Math.max(widest / DEEPEST_ZOOM, Math.min(2 * widest, pixel * factor));
    const box = this.element.getBoundingClientRect();
    const rightPx = pointer ? pointer.clientX - box.left - box.width / 2 : 0;
    const downPx = pointer ? pointer.clientY - box.top - box.height / 2 : 0;
    this.show({ x: x + rightPx * (pixel - next), y: y + downPx * (pixel - next), pixel: next });
  }

  // Take in the points "x y x y ...", with enough round them to tell where they are.
  showPoints(coordinates) {
    const points = [...coordinates.matchAll(/(\S+) (\S+)/g)].map(([, x, y]) => ({ x: +x, y: +y }));
    if (!points.length) return this.show(null);
    const [view, widest] = [this.fitting(points), this.fitting(this.whole).pixel];
    const pixel = Math.max(view.pixel * 1.2, widest / 4);
    this.show(pixel < widest * 0.8 ? { ...view, pixel } : null);
  }

  showTrouble() {
    this.showPoints(this.linked().map((viewer) => viewer.svg.querySelector(".zones")?.dataset.trouble ?? "").join(" "));
  }

  linked() {
    return Viewer.all.filter((viewer) => viewer.element.dataset.group === this.element.dataset.group);
  }

  show(view) {
    for (const viewer of this.linked()) {
      viewer.view = view;
      viewer.redraw();
    }
  }

  redraw() {
    const { clientWidth: width, clientHeight: height } = this.element;
    if (!width || !height) return;
    const { x, y, pixel } = this.current;
    const [left, top] = [x - (width * pixel) / 2, y - (height * pixel) / 2];
    this.svg.setAttribute("viewBox", [left, top, width * pixel, height * pixel].join(" "));
    this.svg.querySelector(".marks")?.style.setProperty("--pixel", pixel);
    const marks = [...this.svg.querySelectorAll(".mark")]
      .map((node) => {
        const at = Viewer.placeOf(node);
        return { x: (at.x - left) / pixel, y: (at.y - top) / pixel, rank: +node.dataset.rank, node };
      })
      .filter((mark) => mark.x > 0 && mark.x < width && mark.y > 0 && mark.y < height);
    const crowded = marks.filter((mark) => !mark.node.matches(".size")).length * ROOM_PX2 > width * height;
    this.svg.classList.toggle("crowded", crowded);
    placeLabels(marks, { width, height, crowded, inkUnder: inkMeter(left, top, pixel, width, height) });
  }

  static placeOf(mark) {
    const { e: x, f: y } = mark.transform.baseVal.getItem(0).matrix;
    return { x, y };
  }
}

// The room that a mark's symbol takes on the screen. A tag stands above its device, and a warning sign below.
function symbolBox({ x, y, rank, node }) {
  const half = rank === DETAIL ? 3 : node.matches(".fault, .source, .running, .next") ? 11 : 7;
  const drop = node.matches(".tag") ? -15 : node.matches(".blocked") ? 15 : 0;
  return { x, y: y + drop, halfWidth: half, halfHeight: half, rank };
}

// Where a label could stand beside its symbol, the best place first.
function labelBoxes(symbol, text) {
  const halfWidth = text.length * (symbol.rank <= CHANGED ? 3.8 : 3.3) + 1;
  const [over, beside, askew] = [symbol.halfHeight + 10, halfWidth + symbol.halfWidth + 3, halfWidth - 4];
  const shifts = [[0, -over], [0, over], [askew, -over], [askew, over], [-askew, -over], [-askew, over], [beside, 0], [-beside, 0]];
  return shifts.map(([dx, dy]) => ({ x: symbol.x + dx, y: symbol.y + dy, halfWidth, halfHeight: 6, rank: TROUBLE }));
}

// A function that tells how much of the lines a box on the screen would hide, read from a coarse copy of the view.
function inkMeter(left, top, pixel, width, height) {
  const [columns, rows, unit] = [Math.ceil(width / INK_PX), Math.ceil(height / INK_PX), pixel * INK_PX];
  const canvas = Object.assign(document.createElement("canvas"), { width: columns, height: rows });
  const pen = canvas.getContext("2d", { willReadFrequently: true });
  pen.setTransform(1 / unit, 0, 0, 1 / unit, -left / unit, -top / unit);
  pen.lineWidth = unit;
  pen.stroke(WIRES);
  const { data } = pen.getImageData(0, 0, columns, rows);
  return ({ x, y, halfWidth, halfHeight }) => {
    let ink = 0;
    for (let row = Math.floor((y - halfHeight) / INK_PX); row < (y + halfHeight) / INK_PX; row++) {
      for (let column = Math.floor((x - halfWidth) / INK_PX); column < (x + halfWidth) / INK_PX; column++) {
        ink += data[4 * (row * columns + column) + 3] > 100;
      }
    }
    return ink;
  };
}

// Give each label the free place that hides least, the most important first. The lesser ones hide if there is none.
function placeLabels(marks, { width, height, crowded, inkUnder }) {
  const clash = (a, b) => Math.abs(a.x - b.x) < a.halfWidth + b.halfWidth && Math.abs(a.y - b.y) < a.halfHeight + b.halfHeight;
  const inView = (box) => box.x > box.halfWidth && box.x < width - box.halfWidth && box.y > 7 && box.y < height - 7;
  const taken = marks.map(symbolBox);
  const named = new Set();
  for (const mark of marks.sort((a, b) => a.rank - b.rank)) {
    const text = mark.node.querySelector("text");
    if (!text) continue;
    const wanted = mark.rank === TROUBLE || !(named.has(mark.node.dataset.element) || (crowded && mark.rank === DETAIL));
    const boxes = wanted ? labelBoxes(symbolBox(mark), text.textContent).filter(inView) : [];
    boxes.sort((a, b) => inkUnder(a) - inkUnder(b));
    const clearOf = (rank) => boxes.find((box) => !taken.some((other) => other.rank <= rank && clash(box, other)));
    const box = clearOf(DETAIL) ?? (mark.rank <= CHANGED ? clearOf(CHANGED) : null) ?? (mark.rank === TROUBLE ? boxes[0] : null);
    text.style.visibility = box ? "visible" : "hidden";
    if (!box) continue;
    text.setAttribute("x", box.x - mark.x);
    text.setAttribute("y", box.y - mark.y + 4);
    taken.push(box);
    named.add(mark.node.dataset.element);
  }
}

for (const element of document.querySelectorAll(".viewer")) new Viewer(element);
