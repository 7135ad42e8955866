// Draws each figure from the JSON that follows it, one at a time, so the page answers while the rest load.
(async () => {
  const config = { responsive: true, displaylogo: false, showSendToCloud: false, scrollZoom: false };
  for (const plot of document.querySelectorAll(".plotly-graph-div")) {
    await new Promise((resume) => setTimeout(resume));
    const { data, layout } = JSON.parse(plot.nextElementSibling.textContent);
    await Plotly.newPlot(plot, data, layout, config);
  }
  document.body.dataset.drawn = "yes";
})();
