// Draw one axial slice, with the front at the top and the participant's left on the left.
const ZOOM = 9;
const GAINS = { fa: 1.1, md: 1.2, cl: 1.7, cp: 1.7, b0: 1 };
const canvas = document.getElementById("view");
const pen = canvas.getContext("2d");
const small = new OffscreenCanvas(NX, NY);
canvas.width = NX * ZOOM;
canvas.height = NY * ZOOM;
canvas.style.aspectRatio = (NX * scan.voxelMm[0]) / (NY * scan.voxelMm[1]);

function draw(k, image, passes, outlined, cursor) {
  const pixels = new ImageData(NX, NY);
  const channels = image === "colours" ? ["red", "green", "blue"] : [image, image, image];
  for (let j = 0; j < NY; j++)
    for (let i = 0; i < NX; i++) {
      const at = i + NX * j + PLANE * k;
      const gain = (GAINS[image] ?? 1) * (passes(at) ? 1 : 0.25);
      const tint = outlined && mask.voxels[at] && passes(at) ? [70, 45, 20] : [0, 0, 0];
      const colour = channels.map((name, n) => gain * volumes[name][at] + tint[n]);
      pixels.data.set([...colour, 255], 4 * (i + NX * (NY - 1 - j)));
    }
  small.getContext("2d").putImageData(pixels, 0, 0);
  pen.imageSmoothingEnabled = false;
  pen.drawImage(small, 0, 0, canvas.width, canvas.height);
  if (outlined) drawOutline(k);
  if (cursor) {
    const [i, j, radius] = cursor;
    pen.beginPath();
    pen.arc((i + 0.5) * ZOOM, (NY - j - 0.5) * ZOOM, radius * ZOOM, 0, 2 * Math.PI);
    pen.strokeStyle = "#56b4e9";
    pen.stroke();
  }
  canvas.classList.toggle("chosen", k === mask.slice);
}

function drawOutline(k) {
  const inside = (i, j) => mask.voxels[indexOf(i, j, k)] ?? 0;
  pen.beginPath();
  for (let j = 0; j <= NY; j++)
    for (let i = 0; i <= NX; i++) {
      const [x, y] = [i * ZOOM, (NY - j) * ZOOM];
      if (inside(i, j) !== inside(i - 1, j)) pen.rect(x, y, 0, -ZOOM);
      if (inside(i, j) !== inside(i, j - 1)) pen.rect(x, y, ZOOM, 0);
    }
  pen.strokeStyle = "#fff";
  pen.lineWidth = 1.5;
  pen.stroke();
}

function voxelUnder(event) {
  const box = canvas.getBoundingClientRect();
  return [
    Math.floor(((event.clientX - box.left) / box.width) * NX),
    NY - 1 - Math.floor(((event.clientY - box.top) / box.height) * NY),
  ];
}
