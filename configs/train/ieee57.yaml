# Solar and wind on the embedded year, with every generator on and line limits in force.
grid: ieee57
