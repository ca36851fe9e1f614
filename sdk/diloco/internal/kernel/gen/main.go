// Command gen writes the AVX2 twins of the loops in portable.go. Each does the
// same operations in the same order, and never fuses a multiplication with an
// addition, so that both give the same bits.
package main

import (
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
	largest()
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

// prefetch asks early for two cache lines. The hardware's own prefetcher falls
// behind on this many streams.
func prefetch(p Register) {
	const ahead = 384
	PREFETCHT0(Mem{Base: p, Disp: ahead})
	PREFETCHT0(Mem{Base: p, Disp: ahead + 64})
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
		prefetch(delta)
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
		prefetch(dst)
		prefetch(m)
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
