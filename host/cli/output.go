package cli

import (
	"encoding/json"
	"fmt"
	"io"
	"strings"
	"text/tabwriter"
	"unicode"
	"unicode/utf8"

	"github.com/spf13/cobra"
)

func wantsJSON(cmd *cobra.Command) bool {
	flag := cmd.Flag("json")
	return flag != nil && flag.Value.String() == "true"
}

// report prints a command's result: value with --json, and otherwise whatever
// human writes.
func report(cmd *cobra.Command, value any, human func(w io.Writer)) error {
	if !wantsJSON(cmd) {
		human(cmd.OutOrStdout())
		return nil
	}
	text, err := json.MarshalIndent(value, "", "  ")
	if err != nil {
		return err
	}
	// JSON lets through the controls above ASCII, which a terminal obeys too.
	_, err = fmt.Fprintln(cmd.OutOrStdout(), escape(string(text), "\n", `\u%04x`))
	return err
}

// clean makes text from users or peers harmless on one line of a terminal.
func clean(text string) string { return escape(text, "", `\x%02x`) }

// cleanLines is clean for text that may have lines and tabs.
func cleanLines(text string) string { return escape(text, "\n\t", `\x%02x`) }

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

// table prints aligned columns. A nil header prints none.
func table(w io.Writer, header []string, rows [][]string) {
	tw := tabwriter.NewWriter(w, 0, 0, 2, ' ', 0)
	defer tw.Flush()
	if header != nil {
		rows = append([][]string{header}, rows...)
	}
	for _, row := range rows {
		cells := make([]string, len(row))
		for i, cell := range row {
			cells[i] = clean(cell)
		}
		fmt.Fprintln(tw, strings.Join(cells, "\t"))
	}
}

// short abbreviates a peer id. They all begin alike.
func short(peerID string) string {
	if len(peerID) <= 8 {
		return peerID
	}
	return peerID[len(peerID)-8:]
}

func join[S ~string](items []S) string {
	words := make([]string, len(items))
	for i, item := range items {
		words[i] = string(item)
	}
	return strings.Join(words, ", ")
}
