package prepare

import (
	"cmp"
	"encoding/binary"
	"errors"
	"image"
	"runtime"
	"slices"
	"sync"
	"sync/atomic"

	"golang.org/x/sync/semaphore"

	"github.com/hypha-host/hypha/sdk/safetensors"
)

const (
	maxSide     = 2048 // of an image as stored
	defaultSide = 64   // for images that cannot be stored as they are

	// pixelsAtOnce bounds the memory of all threads together: two photos from a phone.
	pixelsAtOnce = 1 << 25
	// guessFrom is how many headers, from all through the source, suggest the shape.
	guessFrom = 256
	// placeSize is the bytes of a picture's place in its album.
	placeSize = 8
)

// An album is the pictures of a source. Only their places in it are shuffled, and
// each is decoded straight into its slice, so that pixels are written once.
//
// They are stored as [height, width] if all are grey, and as [height, width, 3]
// otherwise. The shape is guessed from a few, to spare opening each file twice.
// If one proves it wrong, all are looked at.
type album struct {
	*preparation
	pictures []picture
	labels   []label // nil if they have none

	size         image.Point
	grey, scaled bool
	room         *semaphore.Weighted // of pixelsAtOnce
}

var errOtherShape = errors.New("an image does not fit the shape of the others")

func (p *preparation) addAlbum(pictures []picture, labels []label) error {
	p.album = &album{preparation: p, pictures: pictures, labels: labels, room: semaphore.NewWeighted(pixelsAtOnce)}
	return p.album.arrange(1 + len(pictures)/guessFrom)
}

// arrange takes the shape from the pictures that are a stride apart, and hands
// the places of all to new shufflers.
func (a *album) arrange(stride int) error {
	if err := a.chooseShape(stride); err != nil {
		return err
	}
	dims := []int{a.size.Y, a.size.X, 3}
	if a.grey {
		dims = dims[:2]
	}
	a.rows = [splits]*shuffler{}
	if err := a.declare(safetensors.U8, dims, a.labels != nil); err != nil {
		return err
	}
	a.shuffleInstead(placeSize)
	var place [placeSize]byte
	for i, pic := range a.pictures {
		var l label
		if a.labels != nil {
			l = a.labels[i]
		}
		binary.LittleEndian.PutUint64(place[:], uint64(i))
		if err := a.add(pic.split, place[:], l); err != nil {
			return err
		}
	}
	return nil
}

func (a *album) chooseShape(stride int) error {
	var some []*picture
	for i := 0; i < len(a.pictures); i += stride {
		some = append(some, &a.pictures[i])
	}
	if err := a.inParallel(some, func(int, []byte) error { return nil }); err != nil {
		return err
	}
	a.size, a.grey = some[0].header.size, !slices.ContainsFunc(some, func(pic *picture) bool { return !pic.header.grey })
	if a.Width > 0 {
		a.size, a.scaled = image.Pt(a.Width, a.Height), true
	} else if max(a.size.X, a.size.Y) > maxSide || slices.ContainsFunc(some, func(pic *picture) bool { return pic.header.size != a.size }) {
		a.size, a.scaled = image.Pt(defaultSide, defaultSide), true
	}
	return nil
}

// inParallel reads each picture's header and calls do with its bytes, on every
// processor. Its error is that of the first picture to have one.
func (a *album) inParallel(pictures []*picture, do func(i int, data []byte) error) error {
	errs := make([]error, len(pictures))
	var next atomic.Int64
	var threads sync.WaitGroup
	for range min(runtime.GOMAXPROCS(0), len(pictures)) {
		threads.Go(func() {
			var data []byte
			for i := int(next.Add(1) - 1); i < len(pictures) && a.ctx.Err() == nil; i = int(next.Add(1) - 1) {
				var err error
				if data, err = pictures[i].load(data); err == nil {
					pictures[i].header, err = readHeader(data)
				}
				if err == nil {
					err = do(i, data)
				}
				if err != nil {
					errs[i] = file{where: pictures[i].where}.wrap(err)
					next.Store(int64(len(pictures)))
				}
			}
		})
	}
	threads.Wait()
	return cmp.Or(a.ctx.Err(), cmp.Or(errs...))
}

// at returns the picture that a shuffled record stands for.
func (a *album) at(record []byte) *picture { return &a.pictures[binary.LittleEndian.Uint64(record)] }

// decodeInto fills a row for each of the pictures. Several calls may run at once.
func (a *album) decodeInto(rows []byte, pictures []*picture) error {
	width := len(rows) / len(pictures)
	return a.inParallel(pictures, func(i int, data []byte) error {
		h := pictures[i].header
		if a.grey && !h.grey || !a.scaled && h.size != a.size {
			return errOtherShape
		}
		pixels := int64(min(h.size.X*h.size.Y, pixelsAtOnce))
		if err := a.room.Acquire(a.ctx, pixels); err != nil {
			return err
		}
		defer a.room.Release(pixels)
		return decode(rows[i*width:][:width], a.size, h, data)
	})
}

// write stores the slices, and starts again if the guess of the shape was wrong.
func (a *album) write() error {
	err := a.preparation.write()
	if errors.Is(err, errOtherShape) {
		if err = cmp.Or(a.stage.clear(), a.arrange(1)); err == nil {
			err = a.preparation.write()
		}
	}
	if err == nil {
		a.noteChanges()
	}
	return err
}

func (a *album) noteChanges() {
	if i := slices.IndexFunc(a.pictures, func(pic picture) bool { return pic.header.deep }); i >= 0 {
		a.notef("%s has 16 bits a channel, of which the top 8 are kept; to keep all, save the images as NPY", a.pictures[i].where)
	}
	if i := slices.IndexFunc(a.pictures, func(pic picture) bool { return pic.header.orientation != upright }); i >= 0 {
		a.notef("turned images such as %s upright, as their EXIF data says", a.pictures[i].where)
	}
	if a.scaled && a.Width == 0 {
		a.notef("the images differ in size or are very large, so all are scaled to %[1]dx%[1]d; --resize sets another size", defaultSide)
	}
}
