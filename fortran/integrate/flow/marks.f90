!> Where the marks fall on a plan's grid.
module dynowrap_flow_marks
   use dynowrap_dynamic_problem, only: dynamic_problem_t, plan_t, rounding_margin, samples_t
   use dynowrap_kinds, only: wp, not_a_number
   use dynowrap_status, only: status_too_large
   implicit none (type, external)
   private
   public :: place_marks, count_up_to, merged
contains
   !> Fill in all of `samples` but the states, and list the marks in the order in which they are reached.
   pure subroutine place_marks(problem, plan, samples, order, status)
      class(dynamic_problem_t), intent(in) :: problem
      type(plan_t), intent(in) :: plan
      type(samples_t), intent(out) :: samples
      integer, allocatable, intent(inout) :: order(:)  !! An earlier order makes the sorting quick.
      integer, intent(out) :: status
      integer :: k, n

      n = size(problem%marks)
      allocate (samples%grid(0:size(plan%lengths)), samples%t(n))
      samples%grid(:) = grid_of(problem%t0, plan%lengths)
      samples%margin = rounding_margin(problem%t0, samples%grid(size(plan%lengths)))
      allocate (samples%x(problem%n_states + problem%n_algebraic, n), &
                samples%dx(problem%n_states, plan%derivatives(), n), source=not_a_number, stat=status)
      if (status /= 0) status = status_too_large
      samples%interval = problem%marks%interval
      samples%fraction = problem%marks%place
      samples%moves = problem%marks%interval /= 0
      do k = 1, n
         associate (j => samples%interval(k), s => samples%fraction(k), place => problem%marks(k)%place)
            if (j == 0) call find_time(place, rounding_margin(problem%t0, place), k, samples)
            samples%t(k) = min(samples%grid(j - 1) + s*plan%lengths(j), samples%grid(j))
            if (s == 1) samples%t(k) = samples%grid(j)
         end associate
      end do
      if (allocated(order)) then
         if (size(order) /= n) deallocate (order)
      end if
      if (.not. allocated(order)) order = [(k, k=1, n)]
      call sort(samples, order)
   end subroutine place_marks

   !> Compensated sums, so that many equal lengths still meet a breakpoint that they should.
   pure function grid_of(t0, lengths) result(grid)
      real(wp), intent(in) :: t0, lengths(:)
      real(wp) :: grid(0:size(lengths)), lost, term
      integer :: j

      grid(0) = t0
      lost = 0
      do j = 1, size(lengths)
         term = lengths(j) + lost
         grid(j) = max(grid(j - 1) + term, grid(j - 1))
         lost = term - (grid(j) - grid(j - 1))
      end do
   end function grid_of

   !> A grid point belongs to the interval that it starts; a time past the end stays at the end.
   pure subroutine find_time(t, margin, k, samples)
      real(wp), intent(in) :: t, margin
      integer, intent(in) :: k
      type(samples_t), intent(inout) :: samples
      integer :: j

      associate (grid => samples%grid, last => ubound(samples%grid, 1))
         j = 1 + count_up_to(grid(1:last - 1), t + margin)
         samples%interval(k) = j
         samples%moves(k) = t > grid(last) + margin
         if (t >= grid(last) - margin) then
            samples%fraction(k) = 1
         else if (t <= grid(j - 1) + margin) then
            samples%fraction(k) = 0
         else
            samples%fraction(k) = (t - grid(j - 1))/(grid(j) - grid(j - 1))
         end if
      end associate
   end subroutine find_time

   !> How many of the rising times are at most t.
   pure integer function count_up_to(times, t) result(low)
      real(wp), intent(in) :: times(:), t
      integer :: high, middle

      low = 0
      high = size(times)
      do while (low < high)
         middle = (low + high + 1)/2
         if (times(middle) <= t) then
            low = middle
         else
            high = middle - 1
         end if
      end do
   end function count_up_to

   !> Two lists of rising times as one.
   pure function merged(a, b)
      real(wp), intent(in) :: a(:), b(:)
      real(wp) :: merged(size(a) + size(b))
      integer :: k

      do k = 1, size(a)
         merged(k + count_up_to(b, a(k))) = a(k)
      end do
      do k = 1, size(b)  ! Of two equal times, b's comes first.
         merged(k + count_up_to(a, nearest(b(k), -1.0_wp))) = b(k)
      end do
   end function merged

   pure subroutine sort(samples, order)
      type(samples_t), intent(in) :: samples
      integer, intent(inout) :: order(:)
      integer :: i, k, mark

      do k = 2, size(order)
         mark = order(k)
         do i = k - 1, 1, -1
            if (samples%interval(order(i)) < samples%interval(mark)) exit
            if (samples%interval(order(i)) == samples%interval(mark) &
                .and. samples%fraction(order(i)) <= samples%fraction(mark)) exit
            order(i + 1) = order(i)
         end do
         order(i + 1) = mark
      end do
   end subroutine sort
end module dynowrap_flow_marks
