package prepare

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"image"
	"image/color"
	"image/jpeg"
	"image/png"
	"math"
	"runtime"
	"slices"
	"sync"
	"sync/atomic"

	"golang.org/x/image/bmp"
	_ "golang.org/x/image/webp" // registers the decoder
	"golang.org/x/sync/semaphore"

	"github.com/hypha-host/hypha/host/internal/base/textfile"
	"github.com/hypha-host/hypha/sdk/safetensors"
)

const (
	maxPixels    = 1 << 26       // in an image to be decoded
	maxImageSize = 8 * maxPixels // bytes: no format spends more on a pixel
	maxSide      = 2048          // of an image as stored
	defaultSide  = 64            // for images that cannot be stored as they are

	// pixelsAtOnce bounds the memory of all threads together: two photos from a phone.
	pixelsAtOnce = 1 << 25
	// batchSize is how many bytes of rows are decoded between two hand-overs.
	batchSize = 8 << 20
	// guessFrom is how many headers, from all through the source, suggest the shape.
	guessFrom = 256
)

// A header is what an image says of itself before it is decoded.
type header struct {
	size        image.Point // once upright
	orientation int
	grey, deep  bool
}

// An imageShape is that of a stored row.
type imageShape struct {
	size         image.Point
	grey, scaled bool
}

var errOtherShape = errors.New("an image does not fit the shape of the others")

// decodeAll stores images as [height, width] if all are grey, and as
// [height, width, 3] otherwise. The shape is guessed from a few, to spare
// opening each file twice. If one proves it wrong, all are looked at.
func (p *preparation) decodeAll(pictures []picture, labels []label) error {
	var few []picture
	for i := 0; i < len(pictures); i += 1 + len(pictures)/guessFrom {
		few = append(few, pictures[i])
	}
	shape, err := p.shapeOf(few)
	if err == nil {
		err = p.decodeAs(shape, pictures, labels)
	}
	if errors.Is(err, errOtherShape) {
		p.rows = [splits]*shuffler{}
		if shape, err = p.shapeOf(pictures); err == nil {
			err = p.decodeAs(shape, pictures, labels)
		}
	}
	if err == nil && shape.scaled && p.Width == 0 {
		p.notef("the images differ in size or are very large, so all are scaled to %[1]dx%[1]d; --resize sets another size", defaultSide)
	}
	return err
}

// inParallel calls do with each picture's bytes, on every processor. Its error
// is that of the first picture to have one.
func (p *preparation) inParallel(pictures []picture, do func(i int, data []byte) error) error {
	errs := make([]error, len(pictures))
	var next atomic.Int64
	var threads sync.WaitGroup
	for range runtime.GOMAXPROCS(0) {
		threads.Go(func() {
			var data []byte
			for i := int(next.Add(1) - 1); i < len(pictures) && p.ctx.Err() == nil; i = int(next.Add(1) - 1) {
				var err error
				if data, err = pictures[i].load(data, maxImageSize); err == nil {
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
	return cmp.Or(p.ctx.Err(), cmp.Or(errs...))
}

func (p *preparation) shapeOf(pictures []picture) (imageShape, error) {
	headers := make([]header, len(pictures))
	err := p.inParallel(pictures, func(i int, data []byte) (err error) {
		headers[i], err = readHeader(data)
		return err
	})
	shape := imageShape{size: headers[0].size, grey: !slices.ContainsFunc(headers, func(h header) bool { return !h.grey })}
	if p.Width > 0 {
		shape.size, shape.scaled = image.Pt(p.Width, p.Height), true
	} else if max(shape.size.X, shape.size.Y) > maxSide || slices.ContainsFunc(headers, func(h header) bool { return h.size != shape.size }) {
		shape.size, shape.scaled = image.Pt(defaultSide, defaultSide), true
	}
	return shape, err
}

func (p *preparation) decodeAs(shape imageShape, pictures []picture, labels []label) error {
	dims := []int{shape.size.Y, shape.size.X, 3}
	if shape.grey {
		dims = dims[:2]
	}
	if err := p.declare(safetensors.U8, dims, labels != nil); err != nil {
		return err
	}
	width := int(p.inputs.Info(1).Size())
	headers := make([]header, min(max(batchSize/width, 4), 1024, len(pictures)))
	rows, room := make([]byte, len(headers)*width), semaphore.NewWeighted(pixelsAtOnce)
	var deep, turned bool
	for done := 0; done < len(pictures); done += len(headers) {
		batch := pictures[done:min(done+len(headers), len(pictures))]
		err := p.inParallel(batch, func(i int, data []byte) error {
			h, err := readHeader(data)
			if headers[i] = h; err != nil {
				return err
			}
			if shape.grey && !h.grey || !shape.scaled && h.size != shape.size {
				return errOtherShape
			}
			pixels := int64(min(h.size.X*h.size.Y, pixelsAtOnce))
			if err := room.Acquire(p.ctx, pixels); err != nil {
				return err
			}
			defer room.Release(pixels)
			return decode(rows[i*width:][:width], shape.size, h, data)
		})
		for i := 0; err == nil && i < len(batch); i++ {
			if headers[i].deep && !deep {
				deep = true
				p.notef("%s has 16 bits a channel, of which the top 8 are kept; to keep all, save the images as NPY", batch[i].where)
			}
			if headers[i].orientation != upright && !turned {
				turned = true
				p.notef("turned images such as %s upright, as their EXIF data says", batch[i].where)
			}
			var l label
			if labels != nil {
				l = labels[done+i]
			}
			err = cmp.Or(p.add(batch[i].split, rows[i*width:][:width], l), p.advance(batch[i].size))
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// imageKind names the format of an image by its first bytes, or returns "".
func imageKind(data []byte) string {
	switch starts := func(magic string) bool { return bytes.HasPrefix(data, []byte(magic)) }; {
	case starts("\x89PNG"):
		return "PNG"
	case starts("\xff\xd8"):
		return "JPEG"
	case starts("RIFF") && len(data) >= 12 && string(data[8:12]) == "WEBP":
		return "WebP"
	case starts("BM") && len(data) >= 18 && string(data[15:18]) == "\x00\x00\x00":
		return "BMP"
	}
	return ""
}

func readHeader(data []byte) (header, error) {
	kind := imageKind(data)
	if head := data[:min(len(data), textfile.HeadSize)]; kind == "" {
		if len(data) == 0 {
			return header{}, errEmpty
		}
		return header{}, cmp.Or(textfile.Placeholder(head), textfile.WebPage(head), errors.New("it is not a PNG, JPEG, WebP or BMP image; convert it, or move it away"))
	}
	c, _, err := image.DecodeConfig(bytes.NewReader(data))
	if err != nil {
		return header{}, explainImage(data, err)
	}
	if c.Width < 1 || c.Height < 1 || c.Width > maxPixels/c.Height {
		return header{}, fmt.Errorf("it has %d by %d pixels; the limit is %d in all", c.Width, c.Height, maxPixels)
	}
	// The decoder gives a grey PNG with transparency a colour model.
	const colourType, usesColour = 25, 2 // a place in the file, and a bit there
	h := header{
		size:        image.Pt(c.Width, c.Height),
		orientation: orientationOf(kind, data),
		grey:        kind == "PNG" && data[colourType]&usesColour == 0 || isGrey(c.ColorModel),
		deep:        slices.Contains([]color.Model{color.Gray16Model, color.RGBA64Model, color.NRGBA64Model}, c.ColorModel),
	}
	if h.orientation >= firstSideways {
		h.size = image.Pt(c.Height, c.Width)
	}
	return h, nil
}

func isGrey(m color.Model) bool {
	if palette, ok := m.(color.Palette); ok {
		return !slices.ContainsFunc(palette, func(c color.Color) bool {
			r, g, b, _ := c.RGBA()
			return r != g || g != b
		})
	}
	return m == color.GrayModel
}

func decode(row []byte, size image.Point, h header, data []byte) error {
	img, format, err := image.Decode(bytes.NewReader(data))
	if err != nil {
		return explainImage(data, err)
	}
	if format == "webp" {
		widenRange(img)
	}
	if h.orientation == upright {
		rasterize(row, size.X, size.Y, img)
		return nil
	}
	if h.orientation >= firstSideways {
		size.X, size.Y = size.Y, size.X
	}
	stored := make([]byte, len(row))
	rasterize(stored, size.X, size.Y, img)
	turn(row, stored, size, h.orientation)
	return nil
}

// widenRange corrects a lossy WebP. Its samples span video's range of 16 to 235,
// and the decoder hands them over as if they spanned JPEG's 0 to 255.
func widenRange(img image.Image) {
	if alpha, ok := img.(*image.NYCbCrA); ok {
		img = &alpha.YCbCr
	}
	planes, ok := img.(*image.YCbCr)
	if !ok {
		return
	}
	widen := func(plane []byte, zero, span, wideZero float64) {
		var wide [256]byte
		for v := range wide {
			wide[v] = byte(min(max(math.Round((float64(v)-zero)*255/span+wideZero), 0), 255))
		}
		for i, v := range plane {
			plane[i] = wide[v]
		}
	}
	widen(planes.Y, 16, 219, 0)
	widen(planes.Cb, 128, 224, 128)
	widen(planes.Cr, 128, 224, 128)
}

// explainImage tells a damaged image from a sound one that no decoder here takes.
func explainImage(data []byte, err error) error {
	kind := imageKind(data)
	has := func(mark string) bool { return bytes.Contains(data, []byte(mark)) }
	ends := func(mark string) bool { return bytes.Contains(data[max(len(data)-64, 0):], []byte(mark)) }
	var feature string
	switch {
	case errors.As(err, new(jpeg.UnsupportedError)), errors.As(err, new(png.UnsupportedError)), errors.Is(err, bmp.ErrUnsupported):
		feature = "of a rare kind (" + err.Error() + ")"
	case kind == "WebP" && has("ANMF"):
		feature = "that is animated"
	case kind == "JPEG" && has("\xff\xc2") && has("\xff\xdd\x00\x04") && ends("\xff\xd9"):
		feature = "that is progressive and has restart markers"
	case endedEarly(err), kind == "JPEG" && !ends("\xff\xd9"), kind == "PNG" && !ends("IEND"):
		return fmt.Errorf("it is a damaged image: %w", errCutShort)
	default:
		return fmt.Errorf("it is a damaged image: %w; fetch it again, or move it away", err)
	}
	return fmt.Errorf("it is a %s %s, which the decoder cannot read; save it again as a PNG or a baseline JPEG", kind, feature)
}
