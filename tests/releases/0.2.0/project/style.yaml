# A comment
title: Fruit
widths: [1.5, 2]
