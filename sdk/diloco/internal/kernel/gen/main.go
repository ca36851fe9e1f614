// Command gen writes the AVX2 twins of the loops in portable.go. Each does the
// same operations in the same order, and never fuses a multiplication with an
// addition, so that both give the same bits.
package main

import (
	"math"

	. "github.com/mmcloughlin/avo/build"
	. "github.com/mmcloughlin/avo/operand"
	. "github.com/mmcloughlin/avo/reg"
)

const (
	block = 256 // values
	lanes = 8   // values in a register
)

func main() {
	ConstraintExpr("!purego")
	outerStep()
	add()
	order()
	sumSquares()
	encodeBF16()
	decodeBF16()
	encodeInts("encodeInt8AVX2", 127, block, storeInt8)
	encodeInts("encodeInt4AVX2", 7, block/2, storeInt4)
	decodeInt8()
	decodeInt4()
	Generate()
}

func function(name, signature string) {
	TEXT(name, NOSPLIT, signature)
	Pragma("noescape")
}

func base(param string) Register   { return Load(Param(param).Base(), GP64()) }
func length(param string) Register { return Load(Param(param).Len(), GP64()) }

// at addresses the i-th register's worth of bytes after p.
func at(p Register, i int) Mem { return Mem{Base: p, Disp: 32 * i} }

func splat(bits uint32) VecVirtual {
	r, y := GP32(), YMM()
	MOVL(U32(bits), r)
	VMOVD(r, y.AsX())
	VPBROADCASTD(y.AsX(), y)
	return y
}

func splatParam(name string) VecVirtual {
	y := YMM()
	p, _ := Param(name).Resolve()
	VBROADCASTSS(p.Addr, y)
	return y
}

// loop repeats body once for each step of n values.
func loop(n Register, step int, body func()) {
	JMP(LabelRef("test"))
	Label("loop")
	body()
	Label("test")
	SUBQ(U32(step), n)
	JGE(LabelRef("loop"))
}

func advance(bytes int, pointers ...Register) {
	for _, p := range pointers {
		ADDQ(U32(bytes), p)
	}
}

func leave() {
	VZEROUPPER()
	RET()
}

func outerStep() {
	const unroll = 4
	function("outerStepAVX2", "func(dst, m []float32, deltas [][]float32, shares []float32, rate, momentum float32)")
	dst, m, deltas, shares, count := base("dst"), base("m"), base("deltas"), base("shares"), length("deltas")
	rate, momentum := splatParam("rate"), splatParam("momentum")
	offset := GP64()
	XORQ(offset, offset)
	loop(length("dst"), unroll*lanes, func() {
		var g [unroll]VecVirtual
		for i := range g {
			g[i] = YMM()
			VXORPS(g[i], g[i], g[i])
		}
		header, k, delta, share := GP64(), GP64(), GP64(), YMM()
		MOVQ(deltas, header)
		XORQ(k, k)
		Label("delta")
		MOVQ(Mem{Base: header}, delta)
		ADDQ(offset, delta)
		VBROADCASTSS(Mem{Base: shares, Index: k, Scale: 4}, share)
		for i := range g {
			t := YMM()
			VMULPS(at(delta, i), share, t)
			VADDPS(t, g[i], g[i])
		}
		advance(24, header) // the size of a slice
		INCQ(k)
		CMPQ(k, count)
		JL(LabelRef("delta"))
		for i := range g {
			t := YMM()
			VMULPS(at(m, i), momentum, t)
			VADDPS(g[i], t, t)
			VMOVUPS(t, at(m, i))
			VMULPS(t, momentum, t)
			VADDPS(g[i], t, t)
			VMULPS(t, rate, t)
			VADDPS(at(dst, i), t, t)
			VMOVUPS(t, at(dst, i))
		}
		advance(32*unroll, dst, m, offset)
	})
	leave()
}

func add() {
	function("addAVX2", "func(dst, x []float32)")
	dst, x := base("dst"), base("x")
	loop(length("dst"), lanes, func() {
		t := YMM()
		VMOVUPS(at(dst, 0), t)
		VADDPS(at(x, 0), t, t)
		VMOVUPS(t, at(dst, 0))
		advance(32, dst, x)
	})
	leave()
}

func order() {
	function("orderAVX2", "func(low, high []float32)")
	low, high := base("low"), base("high")
	loop(length("low"), lanes, func() {
		a, b, t := YMM(), YMM(), YMM()
		VMOVUPS(at(low, 0), a)
		VMOVUPS(at(high, 0), b)
		VMINPS(a, b, t)
		VMAXPS(b, a, a)
		VMOVUPS(t, at(low, 0))
		VMOVUPS(a, at(high, 0))
		advance(32, low, high)
	})
	leave()
}

func sumSquares() {
	function("sumSquaresAVX2", "func(sums *[16]float64, x []float32)")
	out, x := Load(Param("sums"), GP64()), base("x")
	var sums [4]VecVirtual
	for i := range sums {
		sums[i] = YMM()
		VMOVUPD(at(out, i), sums[i])
	}
	loop(length("x"), 16, func() {
		for i, sum := range sums {
			t := YMM()
			VCVTPS2PD(Mem{Base: x, Disp: 16 * i}, t)
			VMULPD(t, t, t)
			VADDPD(t, sum, sum)
		}
		advance(64, x)
	})
	for i, sum := range sums {
		VMOVUPD(sum, at(out, i))
	}
	leave()
}

func encodeBF16() {
	function("encodeBF16AVX2", "func(dst []byte, x []float32)")
	dst, x := base("dst"), base("x")
	magnitude, nan, one := splat(0x7FFFFFFF), splat(0x7FC00000), splat(1)
	half := splat(0x7FFF)
	loop(length("x"), 2*lanes, func() {
		var h [2]VecVirtual
		for i := range h {
			v, b, t := YMM(), YMM(), YMM()
			VMOVUPS(at(x, i), v)
			VPAND(v, magnitude, b)
			VPMINUD(b, nan, b)
			VPANDN(v, magnitude, t)
			VPOR(t, b, b)
			VPSRLD(U8(16), b, t)
			VPAND(t, one, t)
			VPADDD(t, b, b)
			VPADDD(half, b, b)
			VPSRLD(U8(16), b, b)
			VPSLLD(U8(16), b, t)
			VSUBPS(t, v, v)
			VMOVUPS(v, at(x, i))
			h[i] = b
		}
		VPACKUSDW(h[1], h[0], h[0])
		VPERMQ(U8(0b11_01_10_00), h[0], h[0])
		VMOVDQU(h[0], at(dst, 0))
		advance(64, x)
		advance(32, dst)
	})
	leave()
}

func decodeBF16() {
	function("decodeBF16AVX2", "func(x []float32, src []byte)")
	x, src := base("x"), base("src")
	loop(length("x"), lanes, func() {
		t := YMM()
		VPMOVZXWD(at(src, 0), t)
		VPSLLD(U8(16), t, t)
		VMOVUPS(t, at(x, 0))
		advance(32, x)
		advance(16, src)
	})
	leave()
}

// A quantizer gives the i-th 32 values of the block as signed bytes.
type quantizer func(i int) VecVirtual

func encodeInts(name string, limit float32, payload int, store func(dst Mem, q quantizer)) {
	function(name, "func(dst []byte, x []float32)")
	dst, x := base("dst"), base("x")
	magnitude, limits, least := splat(0x7FFFFFFF), splat(math.Float32bits(limit)), splat(0x00800000)

	// Packing works within the halves of a register. This undoes its shuffle.
	r, unshuffle := GP64(), YMM()
	MOVQ(U64(0x07_03_06_02_05_01_04_00), r)
	VMOVQ(r, unshuffle.AsX())
	VPMOVZXBD(unshuffle.AsX(), unshuffle)

	loop(length("x"), block, func() {
		// Magnitudes are compared as integers, among which NaN is the largest.
		scale, t := YMM(), YMM()
		VPAND(at(x, 0), magnitude, scale)
		for i := 1; i < block/lanes; i++ {
			VPAND(at(x, i), magnitude, t)
			VPMAXUD(t, scale, scale)
		}
		VPERM2I128(U8(1), scale, scale, t)
		VPMAXUD(t, scale, scale)
		for _, swap := range []U8{0b01_00_11_10, 0b10_11_00_01} {
			VPSHUFD(swap, scale, t)
			VPMAXUD(t, scale, scale)
		}
		VDIVPS(limits, scale, scale)
		VPMAXUD(least, scale, scale)
		VMOVSS(scale.AsX(), at(dst, 0))

		store(Mem{Base: dst, Disp: 4}, func(group int) VecVirtual {
			var q [4]VecVirtual
			for i := range q {
				v, back, where := YMM(), YMM(), at(x, 4*group+i)
				if i%2 == 0 {
					// The first pass over a block would otherwise wait for memory.
					PREFETCHT0(where.Offset(4 * 4 * block))
				}
				q[i] = YMM()
				VMOVUPS(where, v)
				VDIVPS(scale, v, q[i])
				VCVTPS2DQ(q[i], q[i])
				VCVTDQ2PS(q[i], back)
				VMULPS(scale, back, back)
				VSUBPS(back, v, v)
				VMOVUPS(v, where)
			}
			VPACKSSDW(q[1], q[0], q[0])
			VPACKSSDW(q[3], q[2], q[2])
			VPACKSSWB(q[2], q[0], q[0])
			VPERMD(q[0], unshuffle, q[0])
			return q[0]
		})
		advance(4*block, x)
		advance(4+payload, dst)
	})
	leave()
}

func storeInt8(dst Mem, q quantizer) {
	for i := range 8 {
		VMOVDQU(q(i), dst.Offset(32*i))
	}
}

func storeInt4(dst Mem, q quantizer) {
	eights := splat(0x08080808)
	for i := range 4 {
		low, high := q(i), q(i+4)
		VPADDB(eights, low, low)
		VPADDB(eights, high, high)
		VPSLLW(U8(4), high, high)
		VPOR(high, low, low)
		VMOVDQU(low, dst.Offset(32*i))
	}
}

func storeScaled(q, scale VecVirtual, dst Mem) {
	VCVTDQ2PS(q, q)
	VMULPS(scale, q, q)
	VMOVUPS(q, dst)
}

func decodeInt8() {
	function("decodeInt8AVX2", "func(x []float32, src []byte)")
	x, src := base("x"), base("src")
	loop(length("x"), block, func() {
		scale := YMM()
		VBROADCASTSS(at(src, 0), scale)
		for i := range block / lanes {
			q := YMM()
			VPMOVSXBD(Mem{Base: src, Disp: 4 + lanes*i}, q)
			storeScaled(q, scale, at(x, i))
		}
		advance(4*block, x)
		advance(4+block, src)
	})
	leave()
}

func decodeInt4() {
	const half = block / lanes / 2
	function("decodeInt4AVX2", "func(x []float32, src []byte)")
	x, src := base("x"), base("src")
	nibble, eight := splat(15), splat(8)
	loop(length("x"), block, func() {
		scale := YMM()
		VBROADCASTSS(at(src, 0), scale)
		for i := range half {
			low, high := YMM(), YMM()
			VPMOVZXBD(Mem{Base: src, Disp: 4 + lanes*i}, low)
			VPSRLD(U8(4), low, high)
			VPAND(nibble, low, low)
			VPSUBD(eight, low, low)
			VPSUBD(eight, high, high)
			storeScaled(low, scale, at(x, i))
			storeScaled(high, scale, at(x, half+i))
		}
		advance(4*block, x)
		advance(4+block/2, src)
	})
	leave()
}
