\ Two plants serve four towns. A plant's unit cost falls as its output grows, which makes the cost
\ concave in two directions only: the two outputs.
Minimize
 cost: 30 north + 34 south
   + 2 north_a + 4 north_b + 7 north_c + 9 north_d
   + 8 south_a + 6 south_b + 3 south_c + 1 south_d
   + [ - 0.16 north^2 - 0.24 south^2 + 0.04 north * south ] / 2
Subject To
 output_north: north_a + north_b + north_c + north_d - north = 0
 output_south: south_a + south_b + south_c + south_d - south = 0
 town_a: north_a + south_a = 30
 town_b: north_b + south_b = 25
 town_c: north_c + south_c = 20
 town_d: north_d + south_d = 25
Bounds
 north <= 85
 south <= 80
End
