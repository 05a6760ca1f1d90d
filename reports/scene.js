// A scan's bundles in three dimensions, coloured by direction, within the dots of its brain's rim.
(figure => {
  const data = JSON.parse(figure.querySelector("script").textContent);
  const canvas = figure.querySelector("canvas"), choice = figure.querySelector("select");
  const pen = canvas.getContext("2d"), scale = canvas.height / 195;
  const unpacked = text => Int8Array.from(atob(text), letter => letter.charCodeAt(0));
  const rim = unpacked(data.rim), steps = [];
  for (const [name, text] of Object.entries(data.bundles)) {
    const points = unpacked(text);
    choice.add(new Option(name));
    for (let n = 0; n < points.length / 3; n++) {
      if (n % data.points === 0) continue;
      const from = points.subarray(3 * n - 3, 3 * n), to = points.subarray(3 * n, 3 * n + 3);
      const sizes = [0, 1, 2].map(axis => Math.abs(to[axis] - from[axis]));
      steps.push({ name, from, to, colour: sizes.map(size => 50 + 205 * size / (Math.max(...sizes) || 1)) });
    }
  }
  let around = 2.1, above = 0.3;

  function draw() {
    const [c, s, u, v] = [Math.cos(around), Math.sin(around), Math.cos(above), Math.sin(above)];
    const seen = ([x, y, z]) => {
      const away = s * x + c * y;
      return [canvas.width / 2 + scale * (c * x - s * y), canvas.height / 2 - scale * (u * z + v * away), u * away - v * z];
    };
    pen.fillStyle = "black";
    pen.fillRect(0, 0, canvas.width, canvas.height);
    pen.fillStyle = "#444";
    for (let n = 0; n < rim.length; n += 3) pen.fillRect(...seen(rim.subarray(n, n + 3)).slice(0, 2), 1.5, 1.5);
    const shown = steps.filter(step => !choice.value || step.name === choice.value)
      .map(step => [seen(step.from), seen(step.to), step.colour]).sort((a, b) => b[0][2] - a[0][2]);
    pen.lineWidth = 1.4;
    for (const [from, to, colour] of shown) {
      pen.strokeStyle = `rgb(${colour.map(part => Math.round(part * (0.72 - from[2] / 260)))})`;
      pen.beginPath();
      pen.moveTo(from[0], from[1]);
      pen.lineTo(to[0], to[1]);
      pen.stroke();
    }
    pen.fillStyle = "white";
    pen.strokeStyle = "black";
    pen.font = "bold 22px sans-serif";
    const { lineWidth } = pen;
    pen.lineWidth = 6;
    for (const [letter, place] of Object.entries({ L: [-88, 0, 0], R: [88, 0, 0], A: [0, 100, 0], S: [0, 0, 82] })) {
      pen.strokeText(letter, ...seen(place).slice(0, 2));
      pen.fillText(letter, ...seen(place).slice(0, 2));
    }
    pen.lineWidth = lineWidth;
  }

  let waiting = false;
  function turn(across, down) {
    around += across;
    above = Math.max(-Math.PI / 2, Math.min(Math.PI / 2, above + down));
    if (!waiting) requestAnimationFrame(() => { waiting = false; draw(); });
    waiting = true;
  }
  canvas.addEventListener("pointermove", move => move.buttons && turn(move.movementX / 100, move.movementY / 100));
  canvas.addEventListener("keydown", press => {
    const way = { ArrowLeft: [-0.2, 0], ArrowRight: [0.2, 0], ArrowUp: [0, -0.2], ArrowDown: [0, 0.2] }[press.key];
    if (way) { press.preventDefault(); turn(...way); }
  });
  choice.addEventListener("change", draw);
  draw();
})(document.currentScript.parentElement);
