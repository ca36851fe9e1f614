package cli

import (
	"fmt"
	"io"
	"strings"

	"github.com/dustin/go-humanize"

	"github.com/hypha-host/hypha/host/internal/base/printable"
	"github.com/hypha-host/hypha/host/internal/data/dataset"
)

// A prepareSummary is what was understood of a source.
type prepareSummary struct {
	Dir      string           `json:"dir"`
	Digest   string           `json:"digest"`
	Rows     int64            `json:"rows"`
	TestRows int64            `json:"test_rows"`
	Slices   int              `json:"slices"`
	Size     int64            `json:"size"`
	Tensors  []dataset.Tensor `json:"tensors"`
	Classes  []string         `json:"classes,omitempty"`

	ClassRows     []int64             `json:"class_rows,omitempty"`
	ClassTestRows []int64             `json:"class_test_rows,omitempty"`
	Columns       map[string][]string `json:"columns,omitempty"` // their names, by type
}

func (s *prepareSummary) describe(dir string, m dataset.Manifest) {
	s.Dir, s.Digest, s.Rows, s.TestRows, s.Slices, s.Size = dir, m.Digest(), m.Rows(), m.TestRows(), len(m.Slices()), m.Size()
	s.Tensors, s.Classes, s.Columns = m.Tensors, m.Classes, map[string][]string{}
	for _, c := range m.Columns() {
		s.Columns[c.Type] = append(s.Columns[c.Type], c.Name)
	}
}

func (s prepareSummary) print(w io.Writer) {
	fmt.Fprintf(w, "Prepared %s: %s rows to train on and %s to test, %s in %d slices\n",
		printable.Line(s.Dir), humanize.Comma(s.Rows), humanize.Comma(s.TestRows), humanize.Bytes(uint64(s.Size)), s.Slices)
	for _, t := range s.Tensors {
		fmt.Fprintf(w, "  %s\n", t)
	}
	printNames(w, "classes", s.Classes)
	printCounts := func(title string, rows []int64) {
		var counts []string
		for i, n := range rows {
			counts = append(counts, fmt.Sprintf("%s (%s)", s.Classes[i], humanize.Comma(n)))
		}
		if len(counts) > 0 {
			fmt.Fprintf(w, "    %s: %s\n", title, shortList(counts))
		}
	}
	if printCounts("to train on", s.ClassRows); s.TestRows > 0 {
		printCounts("to test", s.ClassTestRows)
	}
	for _, kind := range []string{dataset.TypeNumber, dataset.TypeCategory, dataset.TypeYesNo, dataset.TypeDate} {
		printNames(w, kind+" columns", s.Columns[kind])
	}
}

func printNames(w io.Writer, title string, names []string) {
	if len(names) > 0 {
		fmt.Fprintf(w, "  %s (%d): %s\n", title, len(names), shortList(names))
	}
}

func shortList(names []string) string {
	const most = 20
	text := printable.Line(strings.Join(names[:min(len(names), most)], ", "))
	if len(names) > most {
		text += ", ..."
	}
	return text
}
