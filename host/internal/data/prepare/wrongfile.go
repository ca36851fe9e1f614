package prepare

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"io"
	"os"
	"path"
	"slices"
	"strings"

	"github.com/hypha-host/hypha/host/internal/base/textfile"
)

var (
	errCutShort = errors.New("it is cut short, as a download is that broke off; fetch it again")
	errEmpty    = errors.New("it is empty; if a download failed or a sync tool keeps it online only, fetch it again")
)

// checkHead refuses a file that is not what its name promises.
func (p *preparation) checkHead(f file, head []byte) error {
	switch {
	case len(head) == 0 && f.format != formatText:
		return errEmpty
	case (f.format == formatCSV || f.format == formatJSON) && binaryKind(head) != "":
		return fmt.Errorf("it is %s, whatever its name says; give it the right extension", binaryKind(head))
	case f.format == formatText && p.Format == formatText:
		return nil
	case f.format == formatText && (!isPlain(f.name) || f.inCorpus): // one page of many may well be HTML
		return textfile.Placeholder(head)
	}
	return cmp.Or(textfile.Placeholder(head), textfile.WebPage(head))
}

// binaryKind names the files that are most often saved under a table's name.
func binaryKind(head []byte) string {
	switch starts := func(magic string) bool { return bytes.HasPrefix(head, []byte(magic)) }; {
	case starts(zipMagic):
		return "a ZIP archive or an XLSX workbook"
	case starts(oldExcelMagic):
		return "an XLS workbook"
	case starts(parquetMagic + "\x15"):
		return "a Parquet file"
	case starts("%PDF-"):
		return "a PDF document"
	case isTar(head) && bytes.IndexByte(head, 0) >= 0:
		return "a tar archive"
	case imageKind(head) != "":
		return "a " + imageKind(head) + " image"
	}
	return ""
}

// notWhole explains why a format whose index comes last did not open.
func notWhole(what, magic string, r io.ReaderAt, cause error) error {
	head := make([]byte, len(magic))
	if _, err := r.ReadAt(head, 0); err == nil && string(head) != magic {
		return fmt.Errorf("it is no %s, whatever its name says: it starts with %q", what, head)
	}
	return fmt.Errorf("it is not a whole %s (%w); it may be cut short, so fetch it again", what, cause)
}

// standIn recognises, by its name, a file that a tool keeps while the real one
// is not all here. It returns the real one's name.
func standIn(name string) (original string, why error) {
	ext := path.Ext(name)
	original = strings.TrimSuffix(name, ext)
	switch strings.ToLower(ext) {
	case ".crdownload", ".part", ".partial", ".download", ".incomplete", ".opdownload":
		return original, errors.New("it is a download that has not finished; let it finish, or fetch it again")
	case ".dvc":
		return original, errors.New("it is a DVC pointer, not the data itself; run dvc pull")
	case ".icloud":
		original = path.Join(path.Dir(original), strings.TrimPrefix(path.Base(original), "."))
		return original, errors.New("it is an iCloud placeholder, not the file itself; choose Download Now in the Finder")
	}
	return "", nil
}

// checkStandIns refuses a folder that lacks a part of its data in this format,
// or has no data but such parts.
func checkStandIns(all []file, format string) error {
	for _, f := range all {
		original, why := standIn(f.name)
		if why == nil || format != "" && formatOfExtension[extension(original)] != format {
			continue
		}
		if _, err := os.Stat(path.Join(path.Dir(f.path), path.Base(original))); err != nil {
			return f.wrap(why)
		}
	}
	return nil
}

// explainAbsence says what is there in place of a file that cannot be found.
func explainAbsence(name string, err error) error {
	if target, _ := os.Readlink(name); strings.Contains(target, "annex/objects/") {
		return fmt.Errorf("%s: it is a git-annex link to a file that is not here; run git annex get or datalad get", name)
	} else if target != "" {
		return fmt.Errorf("%s: it is a link to %s, which cannot be read; restore that, or remove the link", name, target)
	}
	dir, base := path.Split(name)
	for _, other := range []string{dir + "." + base + ".icloud", name + ".dvc", name + ".crdownload", name + ".part"} {
		if _, absent := os.Stat(other); absent == nil {
			_, why := standIn(other)
			return fmt.Errorf("%s is not here, but %s is: %w", name, other, why)
		}
	}
	return err
}

// unreadable says what to do with a file in none of the formats.
func (p *preparation) unreadable(f file) error {
	if _, why := standIn(f.name); why != nil {
		return f.wrap(why)
	}
	if err := textfile.Placeholder(f.head(textfile.HeadSize)); err != nil {
		return f.wrap(err)
	}
	advice := "convert it to one of them"
	switch ext := extension(f.name); {
	case slices.Contains([]string{".xls", ".xlsb", ".ods", ".numbers"}, ext):
		advice = "save a spreadsheet as XLSX or CSV"
	case slices.Contains([]string{".7z", ".rar"}, ext):
		advice = "unpack this kind of archive yourself"
	case slices.Contains(otherTables, ext):
		advice = "save the table as CSV or Parquet"
	case slices.Contains(otherMedia, ext):
		advice = "convert images to PNG or JPEG, and sound or video to NPY"
	}
	return fmt.Errorf("%s is in no format that can be read (%s); %s", f.where, list(Formats), advice)
}

// otherMedia are the endings of files that are surely data, but cannot be read.
var otherMedia = []string{".gif", ".tif", ".tiff", ".heic", ".avif", ".jxl", ".dcm", ".wav", ".mp3", ".flac", ".ogg", ".mp4"}

// otherTables are the endings of tables that cannot be read, and are no prose either.
var otherTables = []string{".arff", ".libsvm", ".svmlight", ".arrow", ".feather"}

// checkDwarfed refuses to take a few lines of text for the data that they describe.
func (p *preparation) checkDwarfed(all []file) error {
	const dwarfs = 100 // times the size: a corpus's own archive or PDF is far below that
	var text int64
	var largest file
	for _, f := range all {
		if f.format == formatText {
			text += f.size
		} else if f.size > largest.size {
			largest = f
		}
	}
	switch {
	case largest.size <= dwarfs*text:
		return nil
	case largest.format == "":
		return fmt.Errorf("%w. To read the little text beside it, add --format text", p.unreadable(largest))
	}
	return fmt.Errorf("%s: the data could be %s, or the little text beside it; name that file as the source, or add --format text", p.Source, largest.name)
}
