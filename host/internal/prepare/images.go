package prepare

import (
	"bufio"
	"errors"
	"fmt"
	"image"
	"image/color"
	_ "image/jpeg" // registers the decoder
	_ "image/png"  // registers the decoder
	"io"
	"os"
	"slices"
	"strings"

	"github.com/hypha-host/hypha/sdk/safetensors"
)

const (
	maxPixels   = 1 << 26 // in an image to be decoded
	maxSide     = 2048    // of an image as stored
	defaultSide = 64      // for images that cannot be stored as they are
)

// readImages stores images as [height, width] if all are grey, and as
// [height, width, 3] otherwise.
func (p *preparation) readImages(files []file) error {
	shape, err := p.imageShape(files)
	if err != nil {
		return err
	}
	classes := imageClasses(files)
	labelled := !p.NoLabel && slices.ContainsFunc(files, func(f file) bool { return classes[f.name] != "" })
	if !labelled && !p.NoLabel {
		p.notef("the images are not in a folder for each class, so they have no labels")
	}
	if err := p.declare(safetensors.U8, shape, labelled); err != nil {
		return err
	}
	row := make([]byte, p.inputs.Info(1).Size())
	return eachFile(files, func(f file) (err error) {
		var l label
		switch class := classes[f.name]; {
		case !labelled:
		case class == "":
			err = errors.New("it is in no class's folder, as the other images are; move it into one or out of the source, or use --no-label")
		default:
			l, err = p.folderLabel(class)
		}
		if err != nil {
			return err
		}
		return p.stream(f, func(r io.Reader) error {
			img, _, err := image.Decode(r)
			if err != nil {
				return fmt.Errorf("it is a damaged image: %w", err)
			}
			rasterize(row, shape[1], shape[0], img)
			return p.add(f.split, row, l)
		})
	})
}

// folderLabel lets the folders 0 to 10 be those classes, not 0, 1, 10, 2 ...
func (p *preparation) folderLabel(name string) (label, error) {
	if v, ok := parsePlain(name, 0); ok {
		return p.labels.number(v)
	}
	return p.labels.name(name)
}

// imageClasses names each file's class: the first folder in which the images
// of its split differ.
func imageClasses(files []file) map[string]string {
	folders := make([][]string, len(files))
	hasSplits := files[len(files)-1].split == test
	for i, f := range files {
		parts := strings.Split(f.name, "/")
		folders[i] = parts[:len(parts)-1]
		if hasSplits {
			at := slices.IndexFunc(folders[i], func(name string) bool { return splitOf(words(name)...) != unmarked })
			folders[i] = folders[i][at+1:]
		}
	}
	depth := 0
	for !slices.ContainsFunc(folders, func(f []string) bool { return len(f) <= depth+1 || f[depth] != folders[0][depth] }) {
		depth++
	}
	classes := make(map[string]string, len(files))
	for i, f := range files {
		if len(folders[i]) > depth {
			classes[f.name] = folders[i][depth]
		}
	}
	return classes
}

// imageShape reads every header, so that a bad file is found before the slow work.
func (p *preparation) imageShape(files []file) ([]int, error) {
	sizes, grey, deep := map[image.Point]bool{}, true, false
	var size image.Point
	err := eachFile(files, func(f file) error {
		src, err := os.Open(f.path)
		if err != nil {
			return err
		}
		defer src.Close()
		r := bufio.NewReader(src)
		greyPNG := isGreyPNG(r)
		c, _, err := image.DecodeConfig(r)
		if err != nil {
			return fmt.Errorf("it is not a PNG or JPEG image: %w", err)
		}
		if c.Width < 1 || c.Height < 1 || c.Width > maxPixels/c.Height {
			return fmt.Errorf("it has %d by %d pixels; the limit is %d in all", c.Width, c.Height, maxPixels)
		}
		size = image.Pt(c.Width, c.Height)
		sizes[size], grey = true, grey && (greyPNG || isGrey(c.ColorModel))
		if !deep && slices.Contains([]color.Model{color.Gray16Model, color.RGBA64Model, color.NRGBA64Model}, c.ColorModel) {
			deep = true
			p.notef("%s has 16 bits a channel, of which the top 8 are kept; to keep all, save the images as NPY", f.path)
		}
		return p.ctx.Err()
	})
	switch {
	case err != nil:
		return nil, err
	case p.Width > 0:
		size = image.Pt(p.Width, p.Height)
	case len(sizes) > 1 || max(size.X, size.Y) > maxSide:
		size = image.Pt(defaultSide, defaultSide)
		p.notef("the images differ in size or are very large, so all are scaled to %[1]dx%[1]d; --resize sets another size", defaultSide)
	}
	if grey {
		return []int{size.Y, size.X}, nil
	}
	return []int{size.Y, size.X, 3}, nil
}

// isGreyPNG reads the header itself, because the decoder gives a grey image
// with transparency a colour model.
func isGreyPNG(r *bufio.Reader) bool {
	const colourType, usesColour = 25, 2 // a place in the file, and a bit there
	head, err := r.Peek(colourType + 1)
	return err == nil && string(head[:4]) == "\x89PNG" && head[colourType]&usesColour == 0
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

// rasterize fills row with img on a white ground. Each pixel is the mean of
// those that it covers.
func rasterize(row []byte, width, height int, img image.Image) {
	src := img.(image.RGBA64Image) // every type that the decoders return is one
	bounds, channels := img.Bounds(), len(row)/(width*height)
	span := func(i, n, size int) (from, to int) { return i * size / n, max((i+1)*size/n, i*size/n+1) }
	for y := range height {
		top, bottom := span(y, height, bounds.Dy())
		for x := range width {
			left, right := span(x, width, bounds.Dx())
			var sum [3]int
			for sy := top; sy < bottom; sy++ {
				for sx := left; sx < right; sx++ {
					c := src.RGBA64At(bounds.Min.X+sx, bounds.Min.Y+sy)
					ground := 0xffff - int(c.A)
					sum[0], sum[1], sum[2] = sum[0]+int(c.R)+ground, sum[1]+int(c.G)+ground, sum[2]+int(c.B)+ground
				}
			}
			for c := range channels {
				row[c] = byte(sum[c] / ((bottom - top) * (right - left)) >> 8)
			}
			row = row[channels:]
		}
	}
}
