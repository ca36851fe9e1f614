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
	"io"
	"math"
	"slices"

	"golang.org/x/image/bmp"
	"golang.org/x/image/webp"

	"github.com/hypha-host/hypha/host/internal/base/textfile"
)

const (
	maxPixels    = 1 << 26       // in an image to be decoded
	maxImageSize = 8 * maxPixels // bytes: no format spends more on a pixel
)

// A header is what an image says of itself before it is decoded.
type header struct {
	size        image.Point // once upright
	orientation int
	grey, deep  bool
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
	c, err := readConfig(kind, data)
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

// readConfig spares the usual JPEG a decoder, which takes long to set up.
func readConfig(kind string, data []byte) (image.Config, error) {
	if kind == "JPEG" {
		if c, ok := jpegConfig(data); ok {
			return c, nil
		}
	}
	c, _, err := image.DecodeConfig(bytes.NewReader(data))
	return c, err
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

var decoders = map[string]func(io.Reader) (image.Image, error){"PNG": png.Decode, "JPEG": jpeg.Decode, "WebP": webp.Decode, "BMP": bmp.Decode}

func decode(row []byte, size image.Point, h header, data []byte) error {
	kind := imageKind(data)
	img, err := decoders[kind](bytes.NewReader(data))
	if err != nil {
		return explainImage(data, err)
	}
	if kind == "WebP" {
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
