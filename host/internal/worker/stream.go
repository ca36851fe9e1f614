package worker

import (
	"bytes"
	"regexp"
	"unicode/utf8"
)

var (
	// cursorMoves are how progress bars get back to the start of their line.
	cursorMoves = regexp.MustCompile(`^([\r\n\x08]|\x1b\[1?A|\x1b\[[01]?G)`)
	// styles are the colours and erasures that come with them.
	styles = regexp.MustCompile(`\x1b\[[0-9;?]*[A-Za-z]`)
)

// A stream cuts what is written to it into lines. Of a line that is drawn again
// and again, it keeps what a terminal would show last.
type stream struct {
	// line takes one that has ended, or a piece of a long one. live takes the
	// state of one that is being redrawn, and "" once there is none.
	line func(text string, more bool)
	live func(text string)

	partial []byte
	drawn   []byte // the line's last state, if it has returned to its start
	above   int    // lines that the cursor has gone up, as for one bar below another
}

func (s *stream) Write(p []byte) (int, error) {
	for rest := p; len(rest) > 0; {
		at := bytes.IndexAny(rest, "\r\n\b\x1b")
		if at < 0 {
			s.add(rest)
			break
		}
		s.add(rest[:at])
		move := cursorMoves.Find(rest[at:min(at+4, len(rest))])
		if move == nil {
			move = rest[at : at+1]
			s.add(move)
		} else {
			s.move(move[len(move)-1])
		}
		rest = rest[at+len(move):]
	}
	if s.drawn != nil {
		s.live(s.shown())
	}
	return len(p), nil
}

func (s *stream) add(text []byte) {
	for s.partial = append(s.partial, text...); len(s.partial) > 2*maxLine; {
		cut := maxLine
		for cut > maxLine-utf8.UTFMax && !utf8.RuneStart(s.partial[cut]) {
			cut--
		}
		s.line(string(s.partial[:cut]), true)
		s.partial = s.partial[cut:]
	}
}

func (s *stream) move(kind byte) {
	switch {
	case kind == '\n' && s.above == 0:
		s.end()
		return
	case kind == '\n':
		s.above--
	case kind == 'A':
		s.above++
	case kind == '\b' && len(s.partial) > 0:
		if s.drawn == nil {
			s.drawn = []byte{}
		}
		_, size := utf8.DecodeLastRune(s.partial)
		s.partial = s.partial[:len(s.partial)-size]
		return
	}
	if len(s.partial) > 0 || s.drawn == nil {
		s.drawn, s.partial = append([]byte{}, s.partial...), s.partial[:0]
	}
}

func (s *stream) shown() string {
	if s.drawn == nil {
		return string(s.partial)
	} else if len(s.partial) == 0 {
		return string(s.drawn) // as for CRLF
	}
	return string(styles.ReplaceAll(s.partial, nil))
}

func (s *stream) end() {
	if s.drawn != nil {
		s.live("")
	}
	s.line(s.shown(), false)
	s.partial, s.drawn = s.partial[:0], nil
}

// flush ends the last line, if it has begun.
func (s *stream) flush() {
	if len(s.partial)+len(s.drawn) > 0 {
		s.end()
	}
}
