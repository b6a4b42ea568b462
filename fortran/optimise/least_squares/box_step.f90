!> The minimum of a convex quadratic within a box, by a primal active-set method.
module dynowrap_box_step
   use dynowrap_kinds, only: wp
   use dynowrap_linear_algebra, only: cholesky_factor, cholesky_solve
   use dynowrap_monitor, only: monitor_t
   use dynowrap_status, only: status_ok, status_too_large
   implicit none (type, external)
   private
   public :: box_step

   integer, parameter :: many_unknowns = 50  !! With fewer, all the factorisations of a step take no noticeable time.
contains
   !> Minimise 2 g.step + step.(matrix + diag(damping)).step. The box holds zero; its edges are met exactly.
   recursive subroutine box_step(matrix, damping, g, lower, upper, step, monitor, status)
      real(wp), intent(in) :: matrix(:, :), damping(:), g(:), lower(:), upper(:)
      real(wp), intent(out) :: step(:)
      class(monitor_t), intent(inout) :: monitor
      integer, intent(out) :: status
      real(wp), dimension(size(g)) :: slope, move, room, pull, clipped
      logical :: free(size(g)), movable(size(g))
      integer :: iteration, j

      step = 0
      slope = g
      status = status_ok
      movable = lower < upper .and. damping > 0
      free = movable .and. .not. ((lower == 0 .and. g >= 0) .or. (upper == 0 .and. g <= 0))
      do iteration = 1, 3*size(g) + 3
         call newton_move(matrix, damping, slope, pack([(j, j=1, size(g))], free), move, status)
         if (status == status_ok .and. size(g) > many_unknowns) call monitor%poll(status)
         if (status /= status_ok) return
         clipped = min(max(step + move, lower), upper)
         room = 1
         where (step + move > upper) room = (upper - step)/move
         where (step + move < lower) room = (lower - step)/move
         j = minloc(room, 1)
         step = min(max(step + room(j)*move, lower), upper)
         if (room(j) < 1) step(j) = merge(upper(j), lower(j), move(j) > 0)
         if (room(j) < 1) free(j) = .false.
         ! Meeting many edges at once spares a factorisation for each.
         if (count(room < 1) > 1) then
            if (height(matrix, damping, g, clipped) < height(matrix, damping, g, step)) then
               step = clipped
               free = (free .or. room < 1) .and. step > lower .and. step < upper
            end if
         end if
         if (room(j) == 1 .and. all(free .eqv. movable)) return
         slope = g + matmul(matrix, step) + damping*step
         if (room(j) < 1) cycle
         pull = 0
         where (movable .and. .not. free) pull = merge(-slope, slope, step == lower)/sqrt(damping)
         if (all(pull <= 0)) return
         free(maxloc(pull, 1)) = .true.
      end do
   end subroutine box_step

   pure real(wp) function height(matrix, damping, g, step)
      real(wp), intent(in) :: matrix(:, :), damping(:), g(:), step(:)

      height = dot_product(step, 2*g + matmul(matrix, step) + damping*step)
   end function height

   subroutine newton_move(matrix, damping, slope, free, move, status)
      real(wp), intent(in) :: matrix(:, :), damping(:), slope(:)
      integer, intent(in) :: free(:)
      real(wp), intent(out) :: move(:)
      integer, intent(out) :: status
      real(wp), allocatable :: factor(:, :)
      real(wp) :: solution(size(free))
      integer :: j

      move = 0
      allocate (factor(size(free), size(free)), stat=status)
      if (status /= 0) status = status_too_large
      if (status /= status_ok .or. size(free) == 0) return
      do j = 1, size(free)
         factor(:, j) = matrix(free, free(j))
         factor(j, j) = factor(j, j) + damping(free(j))
      end do
      call cholesky_factor(factor, status)
      if (status /= status_ok) return
      solution = -slope(free)
      call cholesky_solve(factor, solution)
      move(free) = solution
   end subroutine newton_move
end module dynowrap_box_step
