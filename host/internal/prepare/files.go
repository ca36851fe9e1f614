package prepare

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"io"
	"os"
	"path"
	"path/filepath"
	"slices"
	"strings"
	"unicode"

	"github.com/hypha-host/hypha/host/internal/dataset"
	"github.com/hypha-host/hypha/host/internal/textfile"
)

const (
	formatIDX     = "idx"
	formatNumPy   = "numpy"
	formatParquet = "parquet"
	formatCSV     = "csv"
	formatJSON    = "jsonl"
	formatImages  = "images"
	formatText    = "text"
)

// Formats lists what Run reads. Among a folder's files, the earlier wins a tie.
var Formats = []string{formatIDX, formatNumPy, formatParquet, formatCSV, formatJSON, formatImages, formatText}

var formatOfExtension = map[string]string{
	".npy": formatNumPy, ".npz": formatNumPy, ".parquet": formatParquet,
	".csv": formatCSV, ".tsv": formatCSV, ".tab": formatCSV,
	".jsonl": formatJSON, ".ndjson": formatJSON, ".json": formatJSON,
	".png": formatImages, ".jpg": formatImages, ".jpeg": formatImages,
}

// A file is one of the source's.
type file struct {
	path  string
	name  string // within the source, with forward slashes
	size  int64
	split split
}

// findFiles chooses the format, and the files to read in it.
func (p *preparation) findFiles() (string, []file, error) {
	stat, err := os.Stat(p.Source)
	switch {
	case err != nil:
		return "", nil, err
	case stat.Mode().IsRegular():
		f := file{path: p.Source, name: stat.Name(), size: stat.Size()}
		format := p.Format
		if format == "" {
			format, err = p.formatOf(f)
		}
		if err == nil && format == "" {
			err = fmt.Errorf("%s is in no format that can be read (%s); unpack an archive, and save a spreadsheet as CSV", f.path, list(Formats))
		}
		return format, []file{f}, err
	case !stat.IsDir():
		return "", nil, fmt.Errorf("%s is neither a file nor a folder; save a stream to a file first", p.Source)
	}
	all, err := p.walk("", []os.FileInfo{stat})
	if err != nil {
		return "", nil, err
	}
	format, files, err := p.chooseFormat(all)
	if err != nil {
		return "", nil, err
	}
	unwrap(files, format)
	if format != formatIDX && format != formatNumPy { // arrays have names of their own
		files = p.splitFiles(format, files)
	}
	return format, files, nil
}

// unwrap drops from the names the folders that all share, so that one called
// "train_test_split" does not decide the split of all that is in it. The last
// folder of images stays, since it is their class.
func unwrap(files []file, format string) {
	keep := 0
	if format == formatImages {
		keep = 1
	}
	for {
		top, _, _ := strings.Cut(files[0].name, "/")
		if slices.ContainsFunc(files, func(f file) bool { return !strings.HasPrefix(f.name, top+"/") || strings.Count(f.name, "/") <= keep }) {
			return
		}
		for i := range files {
			files[i].name = files[i].name[len(top)+1:]
		}
	}
}

// walk lists the visible files under dir by name. It follows links, except
// to a folder that it is already in.
func (p *preparation) walk(dir string, parents []os.FileInfo) ([]file, error) {
	entries, err := os.ReadDir(filepath.Join(p.Source, dir))
	if err = cmp.Or(err, p.ctx.Err()); err != nil {
		return nil, err
	}
	var files []file
	for _, e := range entries {
		if name := e.Name(); name[0] == '.' || name == "__MACOSX" || name == "Thumbs.db" || name == "desktop.ini" {
			continue
		}
		name := path.Join(dir, e.Name())
		full := filepath.Join(p.Source, name)
		stat, err := os.Stat(full)
		switch {
		case err != nil:
			return nil, err
		case stat.Mode().IsRegular():
			files = append(files, file{path: full, name: name, size: stat.Size()})
		case stat.IsDir() && !slices.ContainsFunc(parents, func(d os.FileInfo) bool { return os.SameFile(d, stat) }):
			below, err := p.walk(name, append(parents, stat))
			if err != nil {
				return nil, err
			}
			files = append(files, below...)
		}
	}
	return files, nil
}

// chooseFormat keeps the files of the format that most of them have.
func (p *preparation) chooseFormat(all []file) (string, []file, error) {
	formats, votes := make([]string, len(all)), map[string]int{}
	for i, f := range all {
		var err error
		if formats[i], err = p.formatOf(f); err != nil {
			return "", nil, err
		}
		// What describes the data is seldom the data.
		switch name, _, _ := strings.Cut(strings.ToLower(path.Base(f.name)), "."); {
		case slices.Contains([]string{"readme", "license", "licence", "copying"}, name), path.Base(f.name) == dataset.ManifestFile:
			if formats[i] != formatText {
				formats[i] = ""
			}
		default:
			votes[formats[i]]++
		}
	}
	format := cmp.Or(p.Format, slices.MaxFunc(Formats, func(a, b string) int { return votes[a] - votes[b] }))
	if p.Format == "" && votes[format] == 0 {
		if dataset.IsDataset(p.Source) {
			return "", nil, fmt.Errorf("%s is a dataset already, and needs no preparing", p.Source)
		}
		format = formatText
	}
	var files []file
	var others []string
	names := map[string]bool{}
	for i, f := range all {
		// Downloaders keep a gzip beside its unpacked copy, which sorts first.
		names[f.name] = true
		unpacked, isGzip := strings.CutSuffix(f.name, ".gz")
		if formats[i] == format && (!isGzip || !names[unpacked]) {
			files = append(files, f)
		} else {
			others = append(others, f.name)
		}
	}
	if len(files) == 0 {
		return "", nil, fmt.Errorf("%s has no files that can be read as %s", p.Source, cmp.Or(p.Format, "any of "+list(Formats)))
	}
	if len(others) > 0 {
		p.notef("reading the folder as %s (see --format), which leaves out %s", format, list(others))
	}
	return format, files, nil
}

// formatOf goes by the extension, then by the first bytes. It returns "" for
// a file that nothing can read.
func (p *preparation) formatOf(f file) (string, error) {
	if format, ok := formatOfExtension[path.Ext(strings.TrimSuffix(strings.ToLower(f.name), ".gz"))]; ok {
		return format, nil
	}
	src, err := os.Open(f.path)
	if err != nil {
		return "", err
	}
	defer src.Close()
	r, err := unzipped(src)
	if err != nil {
		return "", fmt.Errorf("%s: %w", f.path, err)
	}
	head, _ := io.ReadAll(io.LimitReader(r, 1024)) // the format's reader meets any failure again
	_, err = io.ReadAll(textfile.NewReader(bytes.NewReader(head), textfile.Options{}))
	switch {
	case isIDX(head):
		return formatIDX, nil
	case bytes.HasPrefix(head, []byte(npyMagic)):
		return formatNumPy, nil
	case bytes.HasPrefix(head, []byte("PAR1")):
		return formatParquet, nil
	case bytes.HasPrefix(head, []byte("%PDF")), err != nil && !errors.Is(err, textfile.ErrNotUTF8):
		return "", nil
	case p.Format == formatCSV, p.Format == "" && (p.Label != "" || p.NoLabel) && isPlain(f.name):
		return formatCSV, nil
	}
	return formatText, nil
}

// isPlain reports whether a name is one that tables go by as well as prose.
func isPlain(name string) bool {
	return slices.Contains([]string{"", ".txt", ".dat", ".data"}, path.Ext(strings.TrimSuffix(strings.ToLower(name), ".gz")))
}

// words splits a name such as "X_train.npy" into lower-case words.
func words(name string) []string {
	return strings.FieldsFunc(strings.ToLower(name), func(c rune) bool { return !unicode.IsLetter(c) && !unicode.IsDigit(c) })
}
