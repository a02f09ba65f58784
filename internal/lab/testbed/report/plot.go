package report

import (
	"cmp"
	"errors"
	"fmt"
	"image/color"
	"io"
	"math"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"gonum.org/v1/plot"
	"gonum.org/v1/plot/font"
	"gonum.org/v1/plot/plotter"
	"gonum.org/v1/plot/vg"
	"gonum.org/v1/plot/vg/draw"
	"gonum.org/v1/plot/vg/vgimg"
)

const (
	panelWidth   = 9.5 * vg.Centimeter
	panelHeight  = 6.5 * vg.Centimeter
	panelsAcross = 3
	legendLine   = 0.7 * vg.Centimeter
	maxNines     = 3 // the axis ends at p99.9
)

// palette is Okabe and Ito's, which colour-blind readers can tell apart.
var palette = []color.RGBA{
	{213, 94, 0, 255}, {0, 114, 178, 255}, {0, 158, 115, 255}, {204, 121, 167, 255},
	{0, 0, 0, 255}, {230, 159, 0, 255}, {86, 180, 233, 255}, {153, 153, 153, 255},
}

var sans = font.Font{Typeface: "Liberation", Variant: "Sans"}

// PlotFormat returns the image format that a file name asks for.
func PlotFormat(name string) (string, error) {
	format := strings.ToLower(strings.TrimPrefix(filepath.Ext(name), "."))
	if !slices.Contains([]string{"png", "svg", "pdf"}, format) {
		return "", fmt.Errorf("plot %q must end in .png, .svg or .pdf", name)
	}
	return format, nil
}

// WritePlot draws latency against percentile, in one panel for each scenario,
// under one legend.
func (r Report) WritePlot(w io.Writer, format string) error {
	if len(r.Scenarios) == 0 {
		return errors.New("there is nothing to plot")
	}
	tiles := draw.Tiles{Cols: min(len(r.Scenarios), panelsAcross), PadX: 14, PadY: 14, PadTop: 6, PadBottom: 6, PadLeft: 6, PadRight: 12}
	width, height := panelWidth, panelHeight
	switch len(r.Scenarios) {
	case 1:
		width, height = 1.6*width, 1.4*height
	case 4:
		tiles.Cols = 2
	}
	tiles.Rows = (len(r.Scenarios) + tiles.Cols - 1) / tiles.Cols
	width, height = width*vg.Length(tiles.Cols), height*vg.Length(tiles.Rows)

	key := r.legend(width)
	var image vg.CanvasWriterTo
	var err error
	if format == "png" { // dense enough for a screen that doubles its pixels
		image = vgimg.PngCanvas{Canvas: vgimg.NewWith(vgimg.UseWH(width, height+key.height()), vgimg.UseDPI(2*vgimg.DefaultDPI))}
	} else if image, err = draw.NewFormattedCanvas(width, height+key.height(), format); err != nil {
		return err
	}
	canvas := draw.New(image)
	canvas.SetColor(color.White) // a page may be dark
	canvas.Fill(canvas.Path())
	key.draw(canvas)
	panels := draw.Crop(canvas, 0, 0, 0, -key.height())
	for i, s := range r.Scenarios {
		p, err := s.panel(key.transports)
		if err != nil {
			return fmt.Errorf("plotting %s: %w", s.Name, err)
		}
		p.Draw(tiles.At(panels, i%tiles.Cols, i/tiles.Cols))
	}
	_, err = image.WriteTo(w)
	return err
}

// style returns the look of the transport at an index of the legend.
func style(index int) (draw.LineStyle, draw.GlyphStyle) {
	shapes := []draw.GlyphDrawer{
		draw.CircleGlyph{}, draw.BoxGlyph{}, draw.PyramidGlyph{}, draw.CrossGlyph{}, draw.RingGlyph{}, draw.SquareGlyph{}, draw.TriangleGlyph{},
	}
	dashes := [][]vg.Length{nil, {6, 2}, {3, 2}, {1.5, 1.5}}
	ink := palette[index%len(palette)]
	return draw.LineStyle{Color: ink, Width: 1.4, Dashes: dashes[index%len(dashes)]},
		draw.GlyphStyle{Color: ink, Radius: 2.6, Shape: shapes[index%len(shapes)]}
}

// A legend names the transports of all panels, in lines across the top.
type legend struct {
	transports []string
	text       draw.TextStyle
	entry      vg.Length // width
	across     int
}

const legendSample = 26 // length of the piece of line before a name

func (r Report) legend(width vg.Length) legend {
	l := legend{text: draw.TextStyle{Color: color.Black, Font: font.From(sans, 10), Handler: plot.DefaultTextHandler, YAlign: draw.YCenter}}
	l.entry = legendSample
	for _, s := range r.Scenarios {
		for _, row := range s.Rows {
			if row.Tail.drawable() && !slices.Contains(l.transports, row.Transport) {
				l.transports = append(l.transports, row.Transport)
				l.entry = max(l.entry, l.text.Width(row.Transport)+legendSample+20)
			}
		}
	}
	l.across = max(1, min(len(l.transports), int(width/l.entry)))
	return l
}

func (l legend) height() vg.Length {
	return legendLine * vg.Length((len(l.transports)+l.across-1)/l.across)
}

func (l legend) draw(c draw.Canvas) {
	left := c.Center().X - l.entry*vg.Length(l.across)/2
	for i, name := range l.transports {
		x, y := left+l.entry*vg.Length(i%l.across), c.Max.Y-legendLine*(vg.Length(i/l.across)+0.6)
		line, glyph := style(i)
		c.StrokeLine2(line, x, y, x+legendSample, y)
		c.DrawGlyph(glyph, vg.Point{X: x + legendSample/2, Y: y})
		c.FillText(l.text, vg.Point{X: x + legendSample + 4, Y: y}, name)
	}
}

func (s Scenario) panel(transports []string) (*plot.Plot, error) {
	p := plot.New()
	p.Title.Text, p.Title.TextStyle.Font, p.Title.Padding = cmp.Or(s.Title, s.Name), font.From(sans, 11), 4
	p.X.Label.Text, p.Y.Label.Text = "percentile", "latency, ms"
	for _, axis := range []*plot.Axis{&p.X, &p.Y} {
		axis.Label.TextStyle.Font, axis.Tick.Label.Font = font.From(sans, 9), font.From(sans, 9)
	}
	p.X.Min, p.X.Max = nines(0.5), 1
	p.X.Tick.Marker = plot.ConstantTicks{
		{Value: nines(0.5), Label: "50"}, {Value: nines(0.75), Label: "75"}, {Value: 1, Label: "90"}, {Value: nines(0.95), Label: "95"},
		{Value: 2, Label: "99"}, {Value: 3, Label: "99.9"},
	}
	grid := plotter.NewGrid()
	grid.Vertical.Color, grid.Horizontal.Color = color.Gray{Y: 225}, color.Gray{Y: 225}
	p.Add(grid)

	// Where curves coincide, dashes let the lower ones through, and each has
	// its marks at places of its own.
	var marks []plot.Plotter
	for i, row := range s.Rows {
		if !row.Tail.drawable() {
			continue
		}
		curve := row.Tail.curve()
		line, err := plotter.NewLine(curve)
		if err != nil {
			return nil, err
		}
		var points plotter.Scatter
		spacing := len(curve) / marksOnACurve
		for j := spacing * (2*i + 1) / (2 * len(s.Rows)); j < len(curve); j += spacing {
			points.XYs = append(points.XYs, curve[j])
		}
		line.LineStyle, points.GlyphStyle = style(slices.Index(transports, row.Transport))
		p.Add(line)
		marks = append(marks, &points)
	}
	p.Add(marks...)
	if p.Y.Min <= p.Y.Max { // something was drawn
		p.Y.Min, p.Y.Max = p.Y.Min/1.6, p.Y.Max*1.6
		p.Y.Scale, p.Y.Tick.Marker = plot.LogScale{}, plot.TickerFunc(logTicks)
	}
	return p, nil
}

// nines stretches the tail: p90 is at 1, p99 at 2, and so on.
func nines(q float64) float64 { return -math.Log10(1 - q) }

// A Tail is a row's latency from the median outwards, as far as firmSamples lie
// beyond it, and at most to p99.9. A saved report can be plotted from it.
type Tail struct {
	// Nines is where the curve ends: 2 is p99, and 3 is p99.9.
	Nines float64 `json:"nines"`
	// Latencies are evenly spaced in nines.
	Latencies []float64 `json:"ms"`
}

func newTail(sorted []time.Duration) Tail {
	if len(sorted) == 0 {
		return Tail{}
	}
	const points = 81
	t := Tail{max(nines(0.5), min(maxNines, math.Log10(float64(len(sorted))/firmSamples))), make([]float64, points)}
	for i := range t.Latencies {
		t.Latencies[i] = milliseconds(Quantile(sorted, 1-math.Pow(10, -t.ninesAt(i))))
	}
	return t
}

func (t Tail) ninesAt(i int) float64 {
	return nines(0.5) + (t.Nines-nines(0.5))*float64(i)/float64(len(t.Latencies)-1)
}

// marksOnACurve is also the least number of points that a curve needs.
const marksOnACurve = 4

func (t Tail) drawable() bool {
	return len(t.Latencies) >= marksOnACurve && t.Nines > 0 && t.Nines <= maxNines
}

// HasCurves reports whether the scenario's panel would show anything.
func (s Scenario) HasCurves() bool {
	return slices.ContainsFunc(s.Rows, func(r Row) bool { return r.Tail.drawable() })
}

func (t Tail) curve() plotter.XYs {
	const floor, ceiling = 1e-4, 1e9 // ms; a coarse clock can measure 0, which a log scale lacks
	curve := make(plotter.XYs, len(t.Latencies))
	for i, ms := range t.Latencies {
		curve[i] = plotter.XY{X: t.ninesAt(i), Y: min(max(floor, ms), ceiling)}
	}
	return curve
}

// logTicks labels 1, 2 and 5 in each decade, only 1 if there are many decades,
// and more if there is less than one.
func logTicks(low, high float64) []plot.Tick {
	var ticks []plot.Tick
	steps := []float64{1, 2, 5}
	if high/low < 10 {
		steps = []float64{1, 2, 3, 5, 7}
	}
	for exp := int(math.Floor(math.Log10(low))); math.Pow10(exp) <= high; exp++ {
		for _, m := range steps {
			tick := plot.Tick{Value: m * math.Pow10(exp)}
			if m == 1 || high/low < 1000 {
				tick.Label = fmt.Sprintf("%.*f", max(0, -exp), tick.Value)
			}
			if tick.Value >= low && tick.Value <= high {
				ticks = append(ticks, tick)
			}
		}
	}
	return ticks
}
