// Package printable keeps the text of peers, plugins and users from acting on a
// terminal.
package printable

import (
	"fmt"
	"strings"
	"unicode"
	"unicode/utf8"
)

const maxBrief = 1024 // characters

// Brief makes one short line of what a peer or a plugin said, to go in an error.
func Brief(text string) string {
	return strings.Map(func(r rune) rune {
		if !unicode.IsPrint(r) {
			return ' '
		}
		return r
	}, fmt.Sprintf("%.*s", maxBrief, text))
}

// Line shows all of text on one line, with its control characters spelled out.
func Line(text string) string { return escape(text, "", `\x%02x`) }

// Lines is Line for text that may have lines and tabs.
func Lines(text string) string { return escape(text, "\n\t", `\x%02x`) }

// JSON is Lines for encoded JSON, which lets through the controls above ASCII.
// The result decodes to the same value.
func JSON(text []byte) string { return escape(string(text), "\n", `\u%04x`) }

func escape(text, allowed, format string) string {
	var out strings.Builder
	for _, r := range text {
		if r != utf8.RuneError && (unicode.IsControl(r) || unicode.Is(unicode.Bidi_Control, r)) && !strings.ContainsRune(allowed, r) {
			fmt.Fprintf(&out, format, r)
		} else {
			out.WriteRune(r)
		}
	}
	return out.String()
}
