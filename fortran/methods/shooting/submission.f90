!> Puts a converged iterate before the judge, in the terms of the user's own problem.
module dynowrap_shooting_submission
   use dynowrap_description, only: description_t, outcome_t, start_t
   use dynowrap_judge, only: judge, objection_t, standard_t
   use dynowrap_kinds, only: wp
   use dynowrap_monitor, only: monitor_t
   use dynowrap_shooting_iterate, only: iterate_t
   use dynowrap_shooting_mesh, only: time_of
   implicit none (type, external)
   private

   real(wp), parameter :: largest_logarithm = 709
   real(wp), parameter :: least_piece = 1.0e-9_wp  !! Of the horizon. Closer nodes only carry a jump in the controls.

   type, public :: submission_t
      type(description_t), pointer :: description => null()
      type(start_t), pointer :: start => null()
      type(standard_t) :: standard
      integer :: before_states = 0, before_parameters = 0  !! In w. The free parameters follow each other.
      integer, allocatable :: coefficients(:)              !! Where w has them.
      integer, allocatable :: rows(:)                      !! The user's row that each of the program's is, or 0.
      integer, allocatable :: bounding_rows(:, :)          !! (side, state) Likewise; both are set if either is.
   contains
      procedure :: submit, anchors_of
   end type submission_t
contains
   !> `table` has w at each grid point.
   recursive subroutine submit(self, grid, table, cost, monitor, verdict, objection, anchors)
      class(submission_t), intent(in) :: self
      real(wp), intent(in) :: grid(:), table(:, :), cost
      class(monitor_t), target, intent(inout) :: monitor
      type(outcome_t), intent(out) :: verdict
      type(objection_t), intent(out) :: objection
      real(wp), intent(in), optional :: anchors(:, :)
      integer :: k, entry

      verdict%cost = cost
      verdict%grid = grid
      verdict%states = table(self%before_states + 1:self%before_states + size(self%start%x0%guess), :)
      allocate (verdict%coefficients(size(self%coefficients), size(grid) - 1))
      verdict%coefficients(:, :) = table(self%coefficients, :size(grid) - 1)
      verdict%p = self%start%p%guess
      entry = self%before_parameters
      associate (p => self%start%p)
         do k = 1, size(p%guess)
            if (p%lower(k) == p%upper(k)) cycle
            entry = entry + 1
            verdict%p(k) = table(entry, 1)
            if (p%logarithmic(k)) verdict%p(k) = exp(min(verdict%p(k), largest_logarithm))
            verdict%p(k) = min(max(verdict%p(k), p%lower(k)), p%upper(k))
         end do
      end associate
      call judge(self%description, self%start, self%standard, monitor, verdict, objection, anchors)
   end subroutine submit

   !> Columns (t, x) of the nodes.
   pure function anchors_of(self, iterate, grid) result(anchors)
      class(submission_t), intent(in) :: self
      type(iterate_t), intent(in) :: iterate
      real(wp), intent(in) :: grid(:)
      real(wp), allocatable :: anchors(:, :)
      real(wp) :: columns(1 + size(self%start%x0%guess), size(iterate%nodes)), t
      integer :: k, count

      count = 0
      associate (last => size(iterate%nodes), finish => grid(size(grid)))
         do k = 1, last
            t = merge(finish, time_of(iterate%nodes(k), grid), k == last)
            if (k > 1 .and. k < last) then
               if (min(t - columns(1, count), finish - t) <= least_piece*(finish - grid(1))) cycle
            end if
            count = count + 1
            columns(1, count) = t
            columns(2:, count) = iterate%w(self%before_states + 1:self%before_states + size(columns, 1) - 1, k)
         end do
      end associate
      anchors = columns(:, :count)
   end function anchors_of
end module dynowrap_shooting_submission
