package worker

import (
	"strings"
	"testing"

	"github.com/stretchr/testify/require"
)

func TestALineIsKeptAsATerminalWouldLastShowIt(t *testing.T) {
	for _, c := range []struct{ writes, lines, live string }{
		{"a\n\nb|c\r|\n", "a||bc", "bc|"},
		{"\r1%|\r2%|\r3%\n", "3%", "1%|2%|"},
		{"1%\r|2%\r", "2%", "1%|2%|"},
		{"\r\x1b[K\x1b[32m1%\x1b[0m|\x1b[1G2%\n", "2%", "1%|"},
		{"at 1|\b2|\b3\n", "at 3", "at 2|"},
		{"\router|\n\rinner 1\x1b[A|\n\rinner 2\x1b[A|\n\rinner 3\n", "outer|inner 3", "outer||inner 1|inner 2|"},
		{"\x1b[2Jplain\n", "\x1b[2Jplain", ""},
	} {
		var lines, live []string
		s := &stream{line: func(text string, _ bool) { lines = append(lines, text) }, live: func(text string) { live = append(live, text) }}
		for write := range strings.SplitSeq(c.writes, "|") {
			_, _ = s.Write([]byte(write))
		}
		s.flush()
		require.Equal(t, []string{c.lines, c.live}, []string{strings.Join(lines, "|"), strings.Join(live, "|")}, "%q", c.writes)
	}
}
