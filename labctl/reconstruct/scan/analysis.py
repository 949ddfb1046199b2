PointCounts = analyse_scan = None
