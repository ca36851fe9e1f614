package prepare

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"maps"
	"os"
	"path"
	"slices"
	"strings"
	"syscall"
)

// A picture is an image of the source, with its class if it has one.
type picture struct {
	path, where  string
	inside       *os.File // holds it, if it has no file of its own
	offset, size int64    // within that
	split        split
	class        string
	header       header // once it has been loaded
}

// load returns the picture's bytes, in buf if they fit.
func (pic *picture) load(buf []byte) ([]byte, error) {
	src, size := pic.inside, pic.size
	if src == nil {
		var err error
		// The flag means nothing to a file, but Go spends four system calls on it otherwise.
		if src, err = os.OpenFile(pic.path, os.O_RDONLY|syscall.O_NONBLOCK, 0); err != nil {
			return nil, err
		}
		defer src.Close()
		if size, err = src.Seek(0, io.SeekEnd); err != nil {
			return nil, err
		}
	}
	size = min(size, maxImageSize)
	buf = slices.Grow(buf[:0], int(size))[:size]
	n, err := src.ReadAt(buf, pic.offset)
	if errors.Is(err, io.EOF) {
		err = nil // the decoder says that it is cut short
	}
	return buf[:n], err
}

// readImages takes the labels from the folders, or from tables beside them.
func (p *preparation) readImages(files []file) error {
	var named []file // as the listings know them
	if len(p.listings) > 0 {
		named = slices.Clone(files)
	}
	unwrap(files, 1)
	folders, err := p.readFolders(files)
	if err != nil {
		return err
	}
	pictures := make([]picture, len(files))
	for i, f := range files {
		d := folders[path.Dir(f.name)]
		pictures[i] = picture{path: f.path, where: f.where, split: d.split, class: d.class}
	}
	if len(p.listings) > 0 {
		if pictures, err = p.chooseLabels(named, pictures); err != nil {
			return err
		}
	} else if p.Label != "" {
		p.notef("found no table that names the images, so --label has no use")
	}
	return p.addPictures(pictures)
}

// chooseLabels decides between the classes of the folders and of the listings.
func (p *preparation) chooseLabels(files []file, pictures []picture) ([]picture, error) {
	listed, err := p.labelFromListings(files, pictures)
	if inFolders := len(classesOf(pictures, train)) > 1; inFolders && p.Label == "" {
		labelOf := map[string]string{}
		rival := slices.IndexFunc(p.listings, func(l listing) bool { return slices.Contains(labelNames, fold(l.label)) })
		for i, pic := range listed {
			if folder := pictures[i].class; rival >= 0 && pic.class != "" && folder != "" {
				if labelOf[folder] = cmp.Or(labelOf[folder], pic.class); labelOf[folder] != pic.class {
					return nil, fmt.Errorf("%s: the classes could be the folders or the labels in %s, which differ; name the column with --label, or move the table away", p.Source, p.listings[rival].where)
				}
			}
		}
		p.notef("took the folders as the classes; --label COLUMN takes them from %s", p.listings[0].where)
		p.listings = nil
		return pictures, nil
	}
	if err != nil {
		return nil, err
	}
	for _, l := range p.listings {
		if l.label != "" {
			p.notef("took the images' labels from the column %q of %s", l.label, l.where)
		}
	}
	var unlisted []string
	listed = slices.DeleteFunc(listed, func(pic picture) bool {
		if pic.class == "" {
			unlisted = append(unlisted, pic.where)
		}
		return pic.class == ""
	})
	if len(unlisted) > 0 {
		p.notef("left out the images that have no labels in the table: %s", list(unlisted))
	}
	return listed, nil
}

func classesOf(pictures []picture, s split) map[string]bool {
	classes := map[string]bool{}
	for _, pic := range pictures {
		if pic.split == s && pic.class != "" {
			classes[pic.class] = true
		}
	}
	return classes
}

func (p *preparation) addPictures(pictures []picture) error {
	if !slices.ContainsFunc(pictures, func(pic picture) bool { return pic.split == train || pic.split == unmarked }) {
		for i := range pictures {
			pictures[i].split = train
		}
	}
	labelled := !p.NoLabel && len(classesOf(pictures, train))+len(classesOf(pictures, unmarked)) > 0
	if labelled {
		pictures = p.dropUnlabelledSplits(pictures)
	} else if !p.NoLabel {
		p.notef("the images are not in a folder for each class, and no table gives their classes, so they have no labels")
	}
	pictures = assignSplits(p, pictures, func(pic *picture) (string, *split) { return pic.where, &pic.split })
	if len(pictures) == 0 {
		return nil
	}
	var labels []label
	for i := 0; labelled && i < len(pictures); i++ {
		l, err := p.pictureLabel(pictures[i].class)
		if err != nil {
			return fmt.Errorf("%s: %w", pictures[i].where, err)
		}
		labels = append(labels, l)
	}
	known := classesOf(pictures, train)
	unknown := slices.DeleteFunc(slices.Sorted(maps.Keys(classesOf(pictures, test))), func(class string) bool { return known[class] })
	if labelled && len(unknown) > 0 && !p.labels.fractions {
		p.notef("no training image is labelled %s, as some test images are", list(unknown))
	}
	return p.addAlbum(pictures, labels)
}

// dropUnlabelledSplits leaves out a split whose labels a contest keeps secret.
func (p *preparation) dropUnlabelledSplits(pictures []picture) []picture {
	for _, s := range []split{test, validation} {
		classes := classesOf(pictures, s)
		if !classesOf(pictures, train)[hiddenLabel] {
			delete(classes, hiddenLabel)
		}
		if i := slices.IndexFunc(pictures, func(pic picture) bool { return pic.split == s }); i >= 0 && len(classes) == 0 {
			p.notef("left out the %s split, since its images, such as %s, have no labels", s, pictures[i].where)
			pictures = slices.DeleteFunc(pictures, func(pic picture) bool { return pic.split == s })
		}
	}
	return pictures
}

// pictureLabel lets the folders 0 to 10 be those classes, not 0, 1, 10, 2 ...
func (p *preparation) pictureLabel(class string) (label, error) {
	if class == "" {
		return label{}, errors.New("it is in no class's folder, as the other images are; move it into one or out of the source, or use --no-label")
	}
	mark := byte(0)
	if len(p.listings) > 0 || p.embedded { // a table may hold quantities, and a folder's name is none
		mark = '.'
	}
	if v, ok := parsePlain(strings.TrimSpace(class), mark); ok {
		return p.labels.written(v, class)
	}
	return p.labels.name(class)
}
