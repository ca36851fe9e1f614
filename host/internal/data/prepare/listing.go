package prepare

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"path"
	"slices"
	"strings"

	"golang.org/x/text/unicode/norm"

	"github.com/hypha-host/hypha/host/internal/base/textfile"
)

// listingSample is how many rows show whether a table lists images.
const listingSample = 200

// A listing is a table that names images, and gives their labels.
type listing struct {
	file
	column string // the key of the one that names them
	label  string // the name of the one that labels them, once it is read
}

// An imageIndex finds images by their file's name, without its extension.
type imageIndex struct {
	files  []file
	byName map[string][]int
}

func isImageName(name string) bool {
	return formatOfExtension[strings.ToLower(path.Ext(strings.TrimSpace(name)))] == formatImages
}

// imageStem is the last part of a path, without an image's extension.
func imageStem(name string) string {
	if name = path.Base(name); isImageName(name) {
		name = strings.TrimSuffix(name, path.Ext(name))
	}
	return norm.NFC.String(name)
}

// imageKey lets 7 name 007.jpg, since spreadsheets and pandas drop the zeros.
func imageKey(name string) string {
	if name = imageStem(name); name != "" && strings.Trim(name, "0123456789") == "" {
		return cmp.Or(strings.TrimLeft(name, "0"), "0")
	}
	return name
}

func newImageIndex(files []file) imageIndex {
	x := imageIndex{files, map[string][]int{}}
	for i, f := range files {
		if f.format == formatImages {
			name := imageKey(f.name)
			x.byName[name] = append(x.byName[name], i)
		}
	}
	return x
}

// find returns the images that a cell of the table may mean. Among namesakes,
// it prefers those whose folders agree with the cell, then with the table.
func (x imageIndex) find(cell string, table file) []int {
	cell = path.Clean(strings.ReplaceAll(strings.TrimSpace(cell), `\`, "/"))
	found := x.byName[imageKey(cell)]
	for _, agrees := range []func(name string) bool{
		func(name string) bool { return imageStem(name) == imageStem(cell) },
		func(name string) bool { return path.Base(name) == path.Base(cell) },
		func(name string) bool {
			a, b := "/"+path.Dir(name), "/"+path.Dir(cell)
			return strings.HasSuffix(a, b) || strings.HasSuffix(b, a)
		},
		func(name string) bool { return strings.HasPrefix(name, path.Dir(table.name)+"/") },
		func(name string) bool { return splitOf(words(path.Dir(name))...) == splitOf(words(table.name)...) },
		func(name string) bool { return splitOf(words(path.Dir(name))...) == train },
	} {
		if len(found) < 2 {
			break
		}
		if fewer := slices.DeleteFunc(slices.Clone(found), func(i int) bool { return !agrees(x.files[i].name) }); len(fewer) > 0 {
			found = fewer
		}
	}
	return found
}

// findListings returns the tables in which a column names different images in
// most rows.
func (p *preparation) findListings(all []file) (listings []listing) {
	const maxTables = 64 // more than these are notes on single images
	var tables, texts []file
	for _, f := range all {
		if isTable(f.format) && !describesData(f.name) {
			tables = append(tables, f)
		} else if f.format == formatText && isPlain(f.name) {
			texts = append(texts, f)
		}
	}
	if len(tables) > maxTables {
		return nil
	}
	for i := 0; i < len(texts) && len(texts) <= maxTables; i++ {
		if f := texts[i]; startsWithImageName(f) {
			f.format = formatCSV
			tables = append(tables, f)
		}
	}
	if len(tables) == 0 {
		return nil
	}
	index := newImageIndex(all)
	for _, f := range tables {
		var keys []string
		named, rows := map[string]map[string]bool{}, 0
		// A table that cannot be read lists nothing, and is noted as left out.
		_ = p.scan(f, func(r scannedRow) error {
			keys = r.keys
			for i, cell := range r.cells {
				if len(index.find(cell, f)) == 0 || r.keys[i] == fold(p.Label) || isRowIndex(i, r.keys[i]) && isNumber(cell) {
					continue
				}
				if named[r.keys[i]] == nil {
					named[r.keys[i]] = map[string]bool{}
				}
				named[r.keys[i]][cell] = true
			}
			if rows++; rows == listingSample {
				return errEnough
			}
			return nil
		})
		if len(keys) > 1 {
			best := slices.MaxFunc(keys, func(a, b string) int { return len(named[a]) - len(named[b]) })
			if 2*len(named[best]) >= rows {
				listings = append(listings, listing{file: f, column: best})
			}
		}
	}
	return listings
}

// startsWithImageName recognises a list such as "cat/1.jpg 0" among files of text.
func startsWithImageName(f file) bool {
	head, _ := cleanText(f.head(textfile.HeadSize))
	end := bytes.IndexAny(head, " \t,;\n")
	return end > 0 && isImageName(string(head[:end]))
}

var errNoLabelColumn = errors.New("say which column holds the images' labels with --label COLUMN, or use --no-label")

// labelColumn finds the labels among the columns of a listing, or of a table
// with images inside. The others are those that may hold them.
func (p *preparation) labelColumn(r scannedRow, others []int) (int, error) {
	var i int
	if p.Label != "" {
		i = findColumn(r.keys, p.Label)
	} else if _, i = usualLabel(r.keys); i < 0 && len(others) == 1 {
		i = others[0]
	}
	if i < 0 {
		return 0, fmt.Errorf("%w; the columns are %s", errNoLabelColumn, listColumns(r.names))
	}
	return i, nil
}

// labelFromListings returns the pictures with the classes that the listings
// give. It fails with errNoLabelColumn only if none of them has labels.
func (p *preparation) labelFromListings(files []file, pictures []picture) ([]picture, error) {
	index, listed := newImageIndex(files), slices.Clone(pictures)
	for i := range listed {
		listed[i].class = ""
	}
	var unlabelled []error
	for i := range p.listings {
		if err := p.readListing(&p.listings[i], index, listed); errors.Is(err, errNoLabelColumn) {
			unlabelled = append(unlabelled, err)
		} else if err != nil {
			return nil, err
		}
	}
	if len(unlabelled) == len(p.listings) {
		return nil, unlabelled[0]
	}
	return listed, nil
}

func (p *preparation) readListing(l *listing, index imageIndex, pictures []picture) error {
	own := splitOf(words(path.Base(l.name))...)
	return p.scan(l.file, func(r scannedRow) error {
		image, splitColumn := slices.Index(r.keys, l.column), slices.IndexFunc(r.keys, func(key string) bool {
			return isSplitColumn(key) || flaggedSplit(key) != unmarked
		})
		var others []int
		for i, key := range r.keys {
			if i != image && i != splitColumn && key != "" {
				others = append(others, i)
			}
		}
		label, err := p.labelColumn(r, others)
		if err != nil || image < 0 {
			return cmp.Or(err, fmt.Errorf("row %d lacks the column %q", r.number, l.column))
		}
		found := index.find(r.cells[image], l.file)
		if len(found) == 0 {
			return fmt.Errorf("row %d names the image %.100q, which is not in %s; fetch it, or remove the row", r.number, r.cells[image], p.Source)
		} else if len(found) > 1 {
			return fmt.Errorf("row %d: %.100q could be %s or %s; write its folder too", r.number, r.cells[image], index.files[found[0]].where, index.files[found[1]].where)
		}
		pic, class := &pictures[found[0]], strings.TrimSpace(r.cells[label])
		if pic.class != "" && pic.class != class {
			return fmt.Errorf("row %d labels %.100q as %.60q, and an earlier row as %.60q; an image takes one label", r.number, r.cells[image], class, pic.class)
		}
		pic.class = class
		if s := r.splitBy(splitColumn); s != unmarked {
			pic.split = s
		} else if own != unmarked {
			pic.split = own
		}
		l.label = r.names[label]
		return nil
	})
}

func isSplitColumn(key string) bool {
	return slices.Contains([]string{"split", "set", "subset", "data set", "usage"}, key)
}

// flaggedSplit returns the split that a column such as is_valid says yes or no to.
func flaggedSplit(key string) split {
	if w := words(key); len(w) == 2 && w[0] == "is" {
		return splitOf(w[1])
	}
	return unmarked
}

// splitBy returns the split that a column gives the row, if there is such a column.
func (r scannedRow) splitBy(column int) split {
	if column < 0 {
		return unmarked
	}
	cell, flagged := strings.ToLower(strings.TrimSpace(r.cells[column])), flaggedSplit(r.keys[column])
	if flagged == unmarked {
		return splitOf(words(cell)...)
	}
	truth, ok := truthOf[cell]
	if v, err := new(notation).parse(cell); err == nil {
		truth, ok = v, v == 0 || v == 1
	}
	switch {
	case !ok:
		return unmarked
	case truth == 1:
		return flagged
	case flagged == train:
		return test
	}
	return train
}
