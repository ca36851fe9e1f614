package prepare

import (
	"errors"
	"fmt"
	"slices"
	"strings"
)

// imageColumns returns the keys of a Parquet file's columns that hold images,
// as Hugging Face stores them. It goes by the first row.
func (p *preparation) imageColumns(f file) (keys []string, err error) {
	if f.format != formatParquet || p.Text != "" {
		return nil, nil
	}
	err = p.scan(f, func(r scannedRow) error {
		for i, cell := range r.cells {
			ignored := slices.ContainsFunc(p.Ignore, func(name string) bool { return within(r.keys[i], fold(name)) })
			if imageKind([]byte(cell)) != "" && !ignored {
				keys = append(keys, r.keys[i])
			}
		}
		return errEnough
	})
	if len(keys) > 1 {
		return nil, fmt.Errorf("%s: the columns %s all hold images; keep one, and leave the others out with --ignore", f.where, list(keys))
	}
	return keys, err
}

// readEmbedded copies the images of one column into the stage, end to end.
func (p *preparation) readEmbedded(files []file, column string) error {
	store, err := p.stage.scratch()
	if err != nil {
		return err
	}
	p.embedded = true
	group := strings.TrimSuffix(column, ".bytes")
	var pictures []picture
	var offset int64
	err = eachFile(files, func(f file) error {
		return p.scan(f, func(r scannedRow) error {
			image := slices.Index(r.keys, column)
			if image < 0 || r.cells[image] == "" {
				return fmt.Errorf("row %d has no image in the column %q; save the dataset with its images inside", r.number, column)
			}
			pic := picture{where: fmt.Sprintf("%s, row %d", f.where, r.number), inside: store, offset: offset, size: int64(len(r.cells[image])), split: f.split}
			if pic.class, err = p.embeddedLabel(r, group, f.split); err != nil {
				return err
			}
			pictures, offset = append(pictures, pic), offset+pic.size
			_, err := store.WriteString(r.cells[image])
			return err
		})
	})
	if err != nil {
		return err
	}
	return p.addPictures(pictures)
}

func (p *preparation) embeddedLabel(r scannedRow, imageGroup string, s split) (string, error) {
	var others []int
	for i, key := range r.keys {
		if !within(key, imageGroup) {
			others = append(others, i)
		}
	}
	if p.NoLabel || len(others) == 0 && p.Label == "" {
		return "", nil
	}
	i, err := p.labelColumn(r, others)
	mayLack := s == test || s == validation
	switch {
	case errors.Is(err, errNoLabelColumn) && mayLack:
		return "", nil
	case err != nil:
		return "", err
	case r.cells[i] == "" && !mayLack:
		return "", fmt.Errorf("row %d, column %q: %w", r.number, r.names[i], errNoLabel)
	}
	p.notef("took the images in the column %q as the inputs, and %q as their labels", imageGroup, r.names[i])
	p.nameClasses(r.keys[i])
	return strings.Clone(r.cells[i]), nil
}
