package prepare

import (
	"encoding/binary"
	"image"
	"image/color"
	"iter"
)

// The markers that start a JPEG's segments, as in ITU-T T.81, table B.1.
const (
	markerBaseline    = 0xc0 // the first of the three kinds of frame that can be decoded
	markerProgressive = 0xc2 // and the last
	markerRestart     = 0xd0 // from here to the scan, a marker has no length
	markerScan        = 0xda
	markerEXIF        = 0xe1
	markerFill        = 0xff
)

// jpegSegments yields each marker before the pixels, and all that follows its
// length. It stops at whatever is no such segment.
func jpegSegments(data []byte) iter.Seq2[byte, []byte] {
	return func(yield func(byte, []byte) bool) {
		for data := data[2:]; len(data) > 4 && data[0] == markerFill; {
			switch marker := data[1]; {
			case marker == markerFill:
				data = data[1:]
			case marker < markerBaseline, marker >= markerRestart && marker <= markerScan, !yield(marker, data[4:]):
				return
			default:
				data = skip(data, 2+int64(binary.BigEndian.Uint16(data[2:])))
			}
		}
	}
}

// jpegConfig reads a frame's header, if the segments lead straight to one.
func jpegConfig(data []byte) (c image.Config, ok bool) {
	for marker, frame := range jpegSegments(data) {
		if marker <= markerProgressive && len(frame) >= 6 {
			c = image.Config{ColorModel: color.YCbCrModel, Height: int(binary.BigEndian.Uint16(frame[1:])), Width: int(binary.BigEndian.Uint16(frame[3:]))}
			if components := frame[5]; components == 1 {
				c.ColorModel = color.GrayModel
			}
			return c, true
		}
	}
	return c, false
}
