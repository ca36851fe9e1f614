package prepare

import (
	"fmt"
	"math"
	"strings"
)

// notef says each thing once, however often a file is read.
func (p *preparation) notef(format string, args ...any) {
	if text := fmt.Sprintf(format, args...); !p.noted[text] {
		p.noted[text] = true
		if p.Note != nil {
			p.Note(text)
		}
	}
}

// list joins items for a message, and shortens a long list in the middle.
func list(items []string) string {
	if n := len(items); n > 24 {
		return fmt.Sprintf("%s, (%d more), %s", strings.Join(items[:16], ", "), n-20, strings.Join(items[n-4:], ", "))
	}
	return strings.Join(items, ", ")
}

const (
	// readingShare is roughly the part of the time that goes on reading.
	readingShare  = 0.8
	progressSteps = 1000
)

// advance counts bytes of the source as read, and says whether to go on.
func (p *preparation) advance(n int64) error {
	p.sourceRead += n
	p.progress(readingShare * min(1, float64(p.sourceRead)/float64(max(p.sourceSize, 1))))
	return p.ctx.Err()
}

func (p *preparation) progress(share float64) {
	if done := int64(math.Floor(share * progressSteps)); done > p.reported && p.Progress != nil {
		p.reported = done
		p.Progress(done, progressSteps)
	}
}
