// The scan's volumes, and the mask with its history. A voxel's index is i + NX * (j + NY * k).
const scan = JSON.parse(document.getElementById("scan").textContent);
const [NX, NY, NZ] = scan.shape;
const PLANE = NX * NY;
const volumes = await unpacked();

async function unpacked() {
  const zipped = Uint8Array.from(atob(scan.packed), (letter) => letter.charCodeAt(0));
  const stream = new Blob([zipped]).stream().pipeThrough(new DecompressionStream("deflate"));
  const bytes = new Uint8Array(await new Response(stream).arrayBuffer());
  for (let at = 1; at < bytes.length; at++) bytes[at] += bytes[at - 1];
  const size = PLANE * NZ;
  return Object.fromEntries(
    scan.volumes.map((name, n) => [name, bytes.subarray(n * size, (n + 1) * size)]),
  );
}

const mask = {
  voxels: volumes.mask,
  slice: scan.slice,
  done: [],
  undone: [],
  stroke: null, // the change under way: the voxels that it flipped, and the slice before it

  begin() {
    this.stroke = { flipped: [], slice: this.slice };
  },
  set(at, value) {
    if (this.voxels[at] === value) return;
    this.voxels[at] = value;
    this.stroke.flipped.push(at);
  },
  end() {
    if (this.stroke && (this.stroke.flipped.length || this.stroke.slice !== this.slice)) {
      this.done.push(this.stroke);
      this.undone = [];
    }
    this.stroke = null;
  },
  // Undo or redo. Gives a slice in which the change shows: the `shown` one, if it does there.
  revert(from, to, shown) {
    const change = from.pop();
    for (const at of change.flipped) this.voxels[at] ^= 1;
    to.push({ flipped: change.flipped, slice: this.slice });
    this.slice = change.slice;
    const slices = change.flipped.map((at) => Math.floor(at / PLANE));
    return slices.includes(shown) ? shown : (slices[0] ?? this.slice);
  },
  become(voxels, slice) {
    voxels.forEach((value, at) => this.set(at, value));
    this.slice = slice;
  },

  paint([i, j, k], radius, value, deep, passes) {
    const reach = Math.floor(radius);
    const depth = deep ? reach : 0;
    for (let c = -depth; c <= depth; c++)
      for (let b = -reach; b <= reach; b++)
        for (let a = -reach; a <= reach; a++) {
          const at = indexOf(i + a, j + b, k + c);
          if (at < 0 || a * a + b * b + c * c > radius * radius) continue;
          if (!value || (volumes.md[at] && passes(at))) this.set(at, value);
        }
  },
  removeIsland(start, deep, passes) {
    const waiting = [start];
    while (waiting.length) {
      const [i, j, k] = waiting.pop();
      const at = indexOf(i, j, k);
      if (at < 0 || !this.voxels[at] || !passes(at)) continue;
      this.set(at, 0);
      waiting.push([i - 1, j, k], [i + 1, j, k], [i, j - 1, k], [i, j + 1, k]);
      if (deep) waiting.push([i, j, k - 1], [i, j, k + 1]);
    }
  },

  emptySides() {
    const plane = this.voxels.subarray(this.slice * PLANE, (this.slice + 1) * PLANE);
    const has = (right) => plane.some((value, at) => value && at % NX >= NX / 2 === right);
    return ["left", "right"].filter((side) => !has(side === "right"));
  },

  // The differences from the automatic mask, as runs of [first i, last i, j, k].
  edits() {
    const runs = [[], []];
    this.voxels.forEach((value, at) => {
      if (value === volumes.automatic[at]) return;
      const [i, j, k] = [at % NX, Math.floor(at / NX) % NY, Math.floor(at / PLANE)];
      const last = runs[value].at(-1);
      if (last && last[1] === i - 1 && last[2] === j && last[3] === k) last[1] = i;
      else runs[value].push([i, i, j, k]);
    });
    return { ...scan.header, slice: this.slice, added: runs[1], removed: runs[0] };
  },
  load(edits) {
    const { format, format_version, segmentation } = scan.header;
    if (edits?.format !== format) throw new Error("it is not an edits file");
    if (edits.format_version > format_version) throw new Error("a newer voxtract wrote it");
    if (edits.scan !== scan.header.scan) throw new Error(`it was made for ${edits.scan}`);
    if (edits.segmentation !== segmentation) throw new Error("it was made for another segmentation");
    if (indexOf(0, 0, edits.slice) < 0) throw new Error("it is damaged");
    const voxels = volumes.automatic.slice();
    [edits.removed, edits.added].forEach((runs, value) => {
      for (const [first, last, j, k] of runs) {
        const [from, to] = [indexOf(first, j, k), indexOf(last, j, k)];
        if (from < 0 || to < from) throw new Error("it is damaged");
        voxels.fill(value, from, to + 1);
      }
    });
    this.become(voxels, edits.slice);
  },
};

function indexOf(...voxel) {
  const inside = voxel.every((n, axis) => Number.isInteger(n) && n >= 0 && n < scan.shape[axis]);
  return inside ? voxel[0] + NX * voxel[1] + PLANE * voxel[2] : -1;
}

function valueOf(name, at) {
  return (volumes[name][at] * scan.tops[name] * (name === "md" ? 1000 : 1)) / 255;
}
