C     EIGHT OSCILLATORS ON THREADS, EACH IN MANY CALLS OF DVODE.
      PROGRAM THREAD
      DOUBLE PRECISION ERROR(8)
C$OMP PARALLEL DO
      DO 10 K = 1, 8
         CALL SWING (DBLE(K), ERROR(K))
   10 CONTINUE
      PRINT *, ERROR
      END
C
      SUBROUTINE SWING (W, ERROR)
      IMPLICIT DOUBLE PRECISION (A-H, O-Z)
      DIMENSION Y(2), RW(52), IW(30)
      EXTERNAL F
      Y(1) = 1
      Y(2) = 0
      T = 0
      IST = 1
      DO 10 K = 1, 20000
   10 CALL DVODE (F, 2, Y, T, K*1D-3, 1, 1D-11, 1D-11, 1, IST, 0, RW,
     1            52, IW, 30, F, 10, W, IPAR)
      ERROR = Y(1) - COS(20*W)
      END
C
      SUBROUTINE F (N, T, Y, YD, W, IPAR)
      DOUBLE PRECISION T, Y(2), YD(2), W
      YD(1) = W*Y(2)
      YD(2) = -W*Y(1)
      END
