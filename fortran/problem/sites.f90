!> A path, and the bounds and rates of a polynomial control, hold at every instant. A site is one such instant.
module dynowrap_sites
   use dynowrap_collocation, only: lagrange_slopes, lagrange_weights
   use dynowrap_description, only: description_t
   use dynowrap_dynamic_problem, only: plan_t
   use dynowrap_kinds, only: wp
   implicit none (type, external)
   private
   public :: in_order, control_terms

   integer, parameter, public :: on_path = 1, on_control = 2, on_rate = 3
   integer, parameter, public :: pinned = 0  !! In place of an interval: the site keeps its time while the grid moves.

   type, public :: site_t
      integer :: kind = on_path
      integer :: index = 0          !! Of the user's row, or of the control.
      integer :: interval = pinned  !! The rate of a constant control is its step after the interval.
      real(wp) :: place = 0         !! A fraction of the interval, or the time of a pinned site.
      logical :: lasting = .false.  !! Whether it stays even when it is far from its limit.
   end type site_t
contains
   !> By kind, then along the horizon, with later repeats left out.
   pure recursive function in_order(sites) result(sorted)
      type(site_t), intent(in) :: sites(:)
      type(site_t), allocatable :: sorted(:), left(:), right(:)
      integer :: i, j, n

      sorted = sites
      if (size(sites) < 2) return
      left = in_order(sites(:size(sites)/2))
      right = in_order(sites(size(sites)/2 + 1:))
      i = 1
      j = 1
      n = 0
      do while (i <= size(left) .and. j <= size(right))
         n = n + 1
         sorted(n) = merge(right(j), left(i), precedes(right(j), left(i)))
         if (.not. precedes(sorted(n), left(i))) i = i + 1
         if (.not. precedes(sorted(n), right(j))) j = j + 1
      end do
      sorted = [sorted(:n), left(i:), right(j:)]
   end function in_order

   pure logical function precedes(a, b)
      type(site_t), intent(in) :: a, b
      real(wp) :: gaps(4)

      gaps = [real(wp) :: b%kind - a%kind, b%interval - a%interval, b%place - a%place, b%index - a%index]
      precedes = gaps(max(findloc(gaps /= 0, .true., 1), 1)) > 0
   end function precedes

   !> The control at its site, or its rate times the interval's length, as a weighted sum of entries of the flat plan.
   pure subroutine control_terms(description, plan, site, entries, weights)
      type(description_t), intent(in) :: description
      type(plan_t), intent(in) :: plan
      type(site_t), intent(in) :: site
      integer, allocatable, intent(out) :: entries(:)
      real(wp), allocatable, intent(out) :: weights(:)
      integer :: i

      associate (first => description%controls(site%index)%first, last => description%controls(site%index)%last)
         entries = [(plan%u_offset(site%interval) + i, i=first, last)]
         if (site%kind == on_control) then
            weights = lagrange_weights(description%nodes(first:last), site%place)
         else if (last > first) then
            weights = lagrange_slopes(description%nodes(first:last), site%place)
         else
            entries = [entries, plan%u_offset(site%interval + 1) + first]
            weights = [-1, 1]
         end if
      end associate
   end subroutine control_terms
end module dynowrap_sites
