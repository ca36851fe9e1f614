package prepare

import (
	"bytes"
	"errors"
	"io"
	"path"
	"slices"
	"strings"

	"github.com/hypha-host/hypha/host/internal/base/textfile"
	"github.com/hypha-host/hypha/host/internal/data/dataset"
)

const (
	formatIDX     = "idx"
	formatNumPy   = "numpy"
	formatParquet = "parquet"
	formatCSV     = "csv"
	formatJSON    = "jsonl"
	formatImages  = "images"
	formatText    = "text"
	formatXLSX    = "xlsx"
	formatArchive = "archive" // of files in the other formats
)

// Formats lists what Run reads. Among a folder's files, the earlier wins a tie.
var Formats = []string{formatIDX, formatNumPy, formatParquet, formatCSV, formatJSON, formatImages, formatXLSX, formatText}

var formatOfExtension = map[string]string{
	".npy": formatNumPy, ".npz": formatNumPy, ".parquet": formatParquet,
	".csv": formatCSV, ".tsv": formatCSV, ".tab": formatCSV, ".xlsx": formatXLSX, ".xlsm": formatXLSX,
	".jsonl": formatJSON, ".ndjson": formatJSON, ".json": formatJSON,
	".png": formatImages, ".jpg": formatImages, ".jpeg": formatImages, ".jfif": formatImages, ".webp": formatImages, ".bmp": formatImages,
	".zip": formatArchive, ".tar": formatArchive, ".tgz": formatArchive, ".tbz2": formatArchive, ".txz": formatArchive,
}

func isTable(format string) bool {
	return format == formatCSV || format == formatJSON || format == formatParquet || format == formatXLSX
}

// formatOf goes by the extension, then by the first bytes. It returns "" for
// a file that nothing can read.
func (p *preparation) formatOf(f file) string {
	if format, ok := formatOfExtension[extension(f.name)]; ok {
		// Within t.csv.tar.gz, pandas gives the table that very name.
		if inner := formatOfExtension[extension(strings.TrimSuffix(withoutCompression(f.name), ".tar"))]; format != inner && isTable(inner) && !isTar(f.head(textfile.HeadSize)) {
			return inner
		}
		return format
	}
	if _, why := standIn(f.name); why != nil || slices.Contains(otherTables, extension(f.name)) {
		return ""
	}
	const sampleSize = 16 << 10
	head := f.head(sampleSize)
	_, err := cleanText(head[:min(len(head), textfile.HeadSize)])
	switch starts := func(magic string) bool { return bytes.HasPrefix(head, []byte(magic)) }; {
	case isIDX(head):
		return formatIDX
	case starts(npyMagic):
		return formatNumPy
	case starts(parquetMagic):
		return formatParquet
	case isTar(head), starts(zipMagic) && extension(f.name) == "":
		return formatArchive
	case starts("%PDF"), err != nil && !errors.Is(err, textfile.ErrNotUTF8):
		return ""
	case p.Format == formatCSV, p.Format == "" && (p.Label != "" || p.NoLabel) && isPlain(f.name):
		return formatCSV
	case p.Format == "" && isPlain(f.name):
		text, _ := cleanText(head)
		if len(head) == sampleSize {
			text = text[:bytes.LastIndexByte(text, '\n')+1]
		}
		if looksTabular(text, slices.Contains(dataExtensions, extension(f.name))) {
			return formatCSV
		}
	}
	return formatText
}

// isGuessedTable reports whether only the look of its rows made the file a table.
func (p *preparation) isGuessedTable(f file) bool {
	return f.format == formatCSV && isPlain(f.name) && p.Format+p.Label == "" && !p.NoLabel
}

func cleanText(raw []byte) ([]byte, error) {
	return io.ReadAll(textfile.NewReader(bytes.NewReader(raw), textfile.Options{OnLegacy: func(int) {}}))
}

// dataExtensions are those of the UCI repository's tables, and of their splits.
var dataExtensions = []string{".dat", ".data", ".test", ".tra", ".tes", ".trn", ".tst"}

// isPlain reports whether a name is one that tables go by as well as prose.
func isPlain(name string) bool {
	return slices.Contains([]string{"", ".txt", ".train"}, extension(name)) || slices.Contains(dataExtensions, extension(name))
}

// stem is a file's name in lower case, without folders or extensions.
func stem(name string) string {
	first, _, _ := strings.Cut(strings.ToLower(path.Base(name)), ".")
	return first
}

// describesData recognises the files that come with a dataset and are not its rows.
func describesData(name string) bool {
	switch path.Base(name) {
	case dataset.ManifestFile, "dataset_info.json", "dataset_infos.json", "dataset-metadata.json", "datapackage.json", "Index":
		return true
	}
	return slices.Contains([]string{".names", ".cff"}, extension(name)) || slices.Contains([]string{
		"readme", "license", "licence", "copying", "md5sums", "sha256sums", "sample_submission", "samplesubmission", "gender_submission",
	}, stem(name))
}
