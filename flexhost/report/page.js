// Draws each figure from the JSON that follows it, one at a time, so the page answers while the rest load.
(async () => {
  const config = { responsive: true, displaylogo: false, showSendToCloud: false, scrollZoom: false };
  const timed = [];
  let following = false;

  // Zooming one plot against time zooms them all.
  async function follow(source, change) {
    const reset = change["xaxis.autorange"];
    if (following || !(reset || "xaxis.range[0]" in change)) return;
    following = true;
    for (const plot of timed.filter((other) => other !== source)) {
      const range = [...source.layout.xaxis.range];
      await Plotly.relayout(plot, reset ? { "xaxis.autorange": true } : { "xaxis.range": range });
    }
    following = false;
  }

  const figures = [...document.querySelectorAll(".plotly-graph-div")].map((plot) => ({
    plot, ...JSON.parse(plot.nextElementSibling.textContent),
  }));
  figures.sort((a, b) => ("scene" in a.layout) - ("scene" in b.layout)); // WebGL is slow to start
  for (const { plot, data, layout } of figures) {
    await new Promise((resume) => setTimeout(resume));
    const eye = layout.scene?.camera?.eye;
    if (eye && plot.clientWidth < 450) for (const axis in eye) eye[axis] *= 1.35; // or its labels are cut off
    await Plotly.newPlot(plot, data, layout, config);
    if (layout.meta === "time") {
      timed.push(plot);
      plot.on("plotly_relayout", (change) => follow(plot, change));
    }
  }
  document.body.dataset.drawn = "yes";
})();
