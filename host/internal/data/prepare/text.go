package prepare

import (
	"bufio"
	"cmp"
	"errors"
	"fmt"
	"io"
	"os"

	"github.com/hypha-host/hypha/host/internal/data/dataset"
	"github.com/hypha-host/hypha/sdk/safetensors"
)

const textHoldout = 0.1

// A corpus is all the text of a split, end to end, so that a short document
// is not lost for being shorter than a row.
type corpus struct {
	file *os.File
	w    *bufio.Writer
	size int64
	last byte
}

func (c *corpus) Write(b []byte) (int, error) {
	if len(b) > 0 {
		c.size, c.last = c.size+int64(len(b)), b[len(b)-1]
	}
	return c.w.Write(b)
}

// addText appends a document, ending it with a line feed if it has none.
func (p *preparation) addText(s split, r io.Reader) error {
	if p.text[s] == nil {
		f, err := p.stage.scratch()
		if err != nil {
			return err
		}
		p.text[s] = &corpus{file: f, w: bufio.NewWriterSize(f, 64<<10), last: '\n'}
	}
	c := p.text[s]
	_, err := io.Copy(c, r)
	if err == nil && c.last != '\n' {
		_, err = c.Write([]byte{'\n'})
	}
	return err
}

func (p *preparation) readText(f file) error {
	if p.Label != "" {
		return errors.New("text has no labels; if this is a table, add --format csv")
	}
	return p.streamText(f, func(r io.Reader) error { return p.addText(f.split, r) })
}

// cutWindows turns the text into rows. Windows overlap, so what is held out
// is stretches of text, not rows: one from each of up to 100 equal sections.
func (p *preparation) cutWindows() error {
	width := int64(cmp.Or(p.Context, DefaultContext)) + 1
	p.manifest.Kind, p.manifest.VocabSize = dataset.KindText, 256
	if err := p.declare(safetensors.U8, []int{int(width)}, false); err != nil {
		return err
	}
	for _, c := range p.text {
		if c == nil {
			continue
		}
		if err := c.w.Flush(); err != nil {
			return err
		}
	}
	all := p.text[train]
	if own := p.text[test]; own != nil {
		return cmp.Or(p.addWindows(train, all, 0, all.size), p.addWindows(test, own, 0, own.size))
	}
	if p.Holdout == NoHoldout {
		return p.addWindows(train, all, 0, all.size)
	}
	if all.size < 2*width {
		return fmt.Errorf("%s has %d bytes of text, and a row to train on and one to test take %d; add text, or lower --context", p.Source, all.size, 2*width)
	}
	held := min(max(int64(cmp.Or(p.Holdout, textHoldout)*float64(all.size)), width), all.size-width)
	sections := min(max(min(held, all.size-held)/(8*width), 1), 100)
	for i := range sections {
		start, end := all.size*i/sections, all.size*(i+1)/sections
		cut := end - held/sections
		if err := cmp.Or(p.addWindows(train, all, start, cut), p.addWindows(test, all, cut, end)); err != nil {
			return err
		}
	}
	return nil
}

// addWindows covers the text from start to end. The last window takes a
// shorter step if it must, so that no byte is dropped.
func (p *preparation) addWindows(s split, c *corpus, start, end int64) error {
	width := p.inputs.Shape[0]
	if end-start < int64(width) {
		return fmt.Errorf("%s has a split of %d bytes of text, and a row takes %d; add text, or lower --context", p.Source, end-start, width)
	}
	stride := int64(cmp.Or(p.Stride, width-1))
	r := bufio.NewReaderSize(io.NewSectionReader(c.file, start, end-start), max(2*width, 64<<10))
	for left := end - start - int64(width); ; {
		window, err := r.Peek(width)
		if err = cmp.Or(err, p.ctx.Err()); err != nil {
			return err
		}
		if err := p.add(s, window, label{}); err != nil || left == 0 {
			return err
		}
		step, _ := r.Discard(int(min(stride, left))) // Peek has buffered them
		left -= int64(step)
	}
}
