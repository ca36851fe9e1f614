package cli

import (
	"fmt"
	"io"
	"os"
	"slices"
	"sync/atomic"
	"time"

	"github.com/vbauerster/mpb/v8"
	"github.com/vbauerster/mpb/v8/decor"
	"golang.org/x/term"
)

const plainEvery = time.Second

// progress is a bar on a terminal, and plain lines elsewhere. It uses no colour.
type progress struct {
	out      io.Writer
	terminal bool

	bars  *mpb.Progress // nil while no bar is shown
	bar   *mpb.Bar
	text  atomic.Pointer[string]
	lines atomic.Pointer[[]string] // below the bar

	drawn   []string
	drawnAt time.Time

	printed   string
	printedAt time.Time
}

func isTerminal(w io.Writer) bool {
	f, ok := w.(*os.File)
	return ok && term.IsTerminal(int(f.Fd())) && os.Getenv("TERM") != "dumb"
}

func newProgress(w io.Writer) *progress {
	return &progress{out: w, terminal: isTerminal(w), printedAt: time.Now()}
}

func (p *progress) update(done, total int64, text string) {
	if total <= 0 {
		return
	}
	if !p.terminal {
		line := fmt.Sprintf("%3d%%  %s", done*100/total, text)
		if line != p.printed && time.Since(p.printedAt) >= plainEvery {
			p.printed, p.printedAt = line, time.Now()
			fmt.Fprintln(p.out, line)
		}
		return
	}
	p.text.Store(&text)
	p.show()
	p.bar.SetTotal(total, false)
	p.bar.SetCurrent(done)
}

func (p *progress) show() {
	if p.bars != nil {
		return
	}
	p.text.CompareAndSwap(nil, new(""))
	p.lines.CompareAndSwap(nil, new([]string))
	below := mpb.BarFillerFunc(func(w io.Writer, s decor.Statistics) (err error) {
		for _, line := range *p.lines.Load() {
			if err == nil && !s.Aborted {
				_, err = fmt.Fprintf(w, "%.*s\n", max(s.AvailableWidth-1, 0), line)
			}
		}
		return err
	})
	p.bars = mpb.New(mpb.WithOutput(p.out))
	p.bar = p.bars.AddBar(0, mpb.BarWidth(20), mpb.BarRemoveOnComplete(), mpb.BarExtender(below, false),
		mpb.AppendDecorators(decor.Any(func(decor.Statistics) string { return *p.text.Load() })))
}

// redraw replaces the lines below the bar. Elsewhere it prints those that have changed, now and then.
func (p *progress) redraw(lines []string) {
	if p.terminal {
		if p.lines.Store(&lines); len(lines) > 0 {
			p.show()
		}
	} else if len(lines) > 0 && time.Since(p.drawnAt) >= plainEvery {
		for _, line := range lines {
			if !slices.Contains(p.drawn, line) {
				fmt.Fprintln(p.out, line)
			}
		}
		p.drawn, p.drawnAt = lines, time.Now()
	}
}

// above returns where to write lines meant for w, so that the bar stays below them.
func (p *progress) above(w io.Writer) io.Writer {
	if p.bars != nil && isTerminal(w) {
		return p.bars
	}
	return w
}

// finish removes the bar.
func (p *progress) finish() {
	if p.bars != nil {
		p.bar.Abort(true)
		p.bars.Wait()
		p.bars = nil
	}
}
